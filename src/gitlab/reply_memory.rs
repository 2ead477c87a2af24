//! Bounds the memory that large replies take in the whole process, in a way that lets no GitLab hold up another.
//!
//! A small reply needs no reservation, so it never waits. A large one reserves all that it may need before it is read,
//! so no reply waits for more while it holds some. Two rules keep a slow or endless GitLab from filling the bound:
//!
//! - Each server has a share, which leaves room for the largest reply of another.
//! - A reply that takes more than a moment moves to a second pool, and its server's later replies start there. So
//!   however many servers are slow, they wait for each other and not in front of those that are prompt.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::Address;

/// No reservation is larger than this.
pub(super) const MAX_RESERVATION: usize = 3 << 20;
/// A reply that is read as a stream reserves this much, for its connection's buffer and for the entry at hand.
pub(super) const STREAM_RESERVATION: usize = 512 << 10;
/// Streams can last long, so those of one server are kept few enough to leave room for its other replies.
const STREAMS_PER_SERVER: usize = 4;
const SHARE_BYTES: usize = MAX_RESERVATION + STREAMS_PER_SERVER * STREAM_RESERVATION;
const POOL_BYTES: usize = SHARE_BYTES + MAX_RESERVATION;
/// A reply stays in the pool for prompt replies for at most this long.
const PROMPT_TIME: Duration = Duration::from_secs(1);
/// A server counts as slow for this long after a slow reply, unless a prompt one follows.
const SLOW_PERIOD: Duration = Duration::from_mins(10);
/// This many long lists of hooks may be in memory at once, each from another server.
const LONG_LISTS: usize = 2;

/// `ReplyMemory` holds the bounds that all clients of one pool share.
pub struct ReplyMemory {
    prompt_pool: Arc<Semaphore>,
    slow_pool: Arc<Semaphore>,
    long_lists: Arc<Semaphore>,
    /// The servers are keyed by their origin, so that other tokens and sub-paths get no further share.
    servers: Mutex<HashMap<String, Arc<Server>>>,
}

struct Server {
    share: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    long_list: Arc<Semaphore>,
    slow_until: Mutex<Option<Instant>>,
}

impl Server {
    fn new() -> Self {
        Self {
            share: Semaphore::new(SHARE_BYTES).into(),
            streams: Semaphore::new(STREAMS_PER_SERVER).into(),
            long_list: Semaphore::new(1).into(),
            slow_until: Mutex::default(),
        }
    }

    fn is_slow(&self) -> bool {
        *self.slow_until.lock() > Some(Instant::now())
    }
}

/// A `Turn` is the right to read a stream, or to hold a long list. It ends when it is dropped.
pub(super) struct Turn {
    _server: Arc<Server>,
    _permits: Vec<OwnedSemaphorePermit>,
}

/// A `Reservation` is room for one reply. It is given back when it is dropped.
pub(super) struct Reservation {
    server: Arc<Server>,
    _share: OwnedSemaphorePermit,
    pool: OwnedSemaphorePermit,
    is_in_prompt_pool: bool,
    prompt_until: Instant,
}

impl Default for ReplyMemory {
    fn default() -> Self {
        Self {
            prompt_pool: Semaphore::new(POOL_BYTES).into(),
            slow_pool: Semaphore::new(POOL_BYTES).into(),
            long_lists: Semaphore::new(LONG_LISTS).into(),
            servers: Mutex::default(),
        }
    }
}

impl ReplyMemory {
    /// Waits until there is room for a reply of `bytes`, which must be at most [`MAX_RESERVATION`].
    pub(super) async fn reserve(&self, address: &Address, bytes: usize) -> Reservation {
        let server = self.server(address);
        let share = acquire(&server.share, bytes).await;
        let is_in_prompt_pool = !server.is_slow();
        let pool = acquire(if is_in_prompt_pool { &self.prompt_pool } else { &self.slow_pool }, bytes).await;
        Reservation { server, _share: share, pool, is_in_prompt_pool, prompt_until: Instant::now() + PROMPT_TIME }
    }

    /// Moves a reply that has taken too long to the pool for slow ones. Returns false if that pool has no room, and
    /// the reply must then be abandoned.
    pub(super) fn move_to_slow_pool(&self, reservation: &mut Reservation) -> bool {
        *reservation.server.slow_until.lock() = Some(Instant::now() + SLOW_PERIOD);
        let bytes = permits(reservation.pool.num_permits());
        let Ok(pool) = self.slow_pool.clone().try_acquire_many_owned(bytes) else { return false };
        reservation.pool = pool;
        reservation.is_in_prompt_pool = false;
        true
    }

    /// Waits until one more reply of this server may be read as a stream.
    pub(super) async fn stream_turn(&self, address: &Address) -> Turn {
        let server = self.server(address);
        Turn { _permits: vec![acquire(&server.streams, 1).await], _server: server }
    }

    /// Waits until a long list of hooks from this server may be held in memory.
    pub(super) async fn long_list_turn(&self, address: &Address) -> Turn {
        let server = self.server(address);
        let own = acquire(&server.long_list, 1).await;
        Turn { _permits: vec![own, acquire(&self.long_lists, 1).await], _server: server }
    }

    fn server(&self, address: &Address) -> Arc<Server> {
        let origin = Vec::from_iter(address.as_str().split('/').take(3)).join("/");
        let mut servers = self.servers.lock();
        if !servers.contains_key(&origin) {
            servers.retain(|_, server| Arc::strong_count(server) > 1 || server.is_slow());
        }
        servers.entry(origin).or_insert_with(|| Server::new().into()).clone()
    }
}

impl Reservation {
    /// Returns when the reply must leave the pool for prompt ones, or `None` if it is not there.
    pub fn must_move_at(&self) -> Option<Instant> {
        self.is_in_prompt_pool.then_some(self.prompt_until)
    }

    /// Records that the whole reply has arrived. If it was prompt, its server no longer counts as slow.
    pub fn finish(&self) {
        if Instant::now() < self.prompt_until {
            *self.server.slow_until.lock() = None;
        }
    }
}

async fn acquire(semaphore: &Arc<Semaphore>, count: usize) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_many_owned(permits(count)).await.expect("the semaphore is never closed")
}

fn permits(count: usize) -> u32 {
    count.try_into().expect("a reservation is a few MiB at most")
}
