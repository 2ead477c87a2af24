//! A webhook receiver that remembers what it was sent.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::server::Server;
pub use crate::server::{Reply, Request};

type Answer = Box<dyn FnMut(&Request) -> Reply + Send>;

struct Inbox {
    answer: Answer,
    delay: Duration,
    received: Vec<(Request, u16)>,
}

pub struct Receiver {
    inbox: Arc<Mutex<Inbox>>,
    server: Server,
}

impl Receiver {
    /// Starts on a free loopback port, answering 200.
    pub async fn start() -> std::io::Result<Self> {
        let answer = Box::new(|_: &Request| Reply::text(200, "ok"));
        let inbox = Arc::new(Mutex::new(Inbox { answer, delay: Duration::ZERO, received: Vec::new() }));
        let shared = inbox.clone();
        let server = Server::start(0, None, move |request| {
            let mut inbox = shared.lock();
            let reply = (inbox.answer)(&request);
            inbox.received.push((request, reply.status));
            let delay = inbox.delay;
            async move {
                tokio::time::sleep(delay).await;
                Some(reply)
            }
        });
        Ok(Self { inbox, server: server.await? })
    }

    pub fn url(&self) -> &str {
        &self.server.url
    }

    pub fn answer(&self, status: u16, body: &'static str) {
        self.answer_with(move |_| Reply::text(status, body));
    }

    pub fn answer_with(&self, answer: impl FnMut(&Request) -> Reply + Send + 'static) {
        self.inbox.lock().answer = Box::new(answer);
    }

    /// Each answer from now on comes so much later.
    pub fn delay(&self, delay: Duration) {
        self.inbox.lock().delay = delay;
    }

    /// Every request, oldest first.
    pub fn received(&self) -> Vec<Request> {
        self.inbox.lock().received.iter().map(|(request, _)| request.clone()).collect()
    }

    /// The requests that were answered with a success.
    pub fn accepted(&self) -> Vec<Request> {
        let inbox = self.inbox.lock();
        inbox.received.iter().filter(|(_, status)| *status < 300).map(|(request, _)| request.clone()).collect()
    }
}
