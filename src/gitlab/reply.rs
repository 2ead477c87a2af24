//! Reads the body of a reply from GitLab, within a deadline, a limit that fits its route, and the memory that the whole
//! process may use for replies.

use futures::StreamExt;
use hyper::body::Bytes;
use reqwest::StatusCode;
use reqwest::header::HeaderMap;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use super::json_size::is_parsed_size_over;
use super::reply_memory::{MAX_RESERVATION, Reservation, STREAM_RESERVATION, Turn};
use super::transport::{self, Body};
use super::{Address, GitLabError, PoolOptions, Redactor};

/// A reply of up to this many bytes is read without a reservation. That covers all but long lists and logs.
const SMALL_REPLY_BYTES: usize = 32 << 10;

/// A `ReplyLimit` is the most that a reply may take, as it is sent and once it is parsed.
#[derive(Clone, Copy)]
pub(super) struct ReplyLimit {
    bytes: usize,
    pub parsed_bytes: usize,
}

impl ReplyLimit {
    const HOOK: Self = Self { bytes: 256 << 10, parsed_bytes: 512 << 10 };
    const RECORD_OR_ERROR: Self = Self { bytes: 1 << 20, parsed_bytes: 4 << 20 };
    pub const PAGE_OF_HOOKS: Self = Self { bytes: MAX_RESERVATION, parsed_bytes: 8 << 20 };
    /// Few of a project's fields are kept, so parsing such a page takes far less than is estimated.
    const PAGE_OF_PROJECTS: Self = Self { bytes: MAX_RESERVATION, parsed_bytes: 24 << 20 };

    /// Returns the limit for a reply to `path`, which is relative to GitLab's `/api`.
    fn of(path: &str, status: StatusCode) -> Self {
        let (route, query) = path.split_once('?').unwrap_or((path, ""));
        let segments = Vec::from_iter(route.split('/'));
        let is_about_hooks = matches!(segments[..], ["v4", "hooks", ..] | ["v4", _, _, "hooks", ..]);
        match (is_about_hooks, query.contains("per_page=")) {
            _ if !status.is_success() => Self::RECORD_OR_ERROR,
            (true, true) => Self::PAGE_OF_HOOKS,
            (true, false) => Self::HOOK,
            (false, true) => Self::PAGE_OF_PROJECTS,
            (false, false) => Self::RECORD_OR_ERROR,
        }
    }
}

/// An `Origin` says which GitLab a reply is from, and how the client that asked for it reads replies.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub address: &'a Address,
    pub options: &'a PoolOptions,
    pub redactor: &'a Redactor,
}

/// A `Reply` is a whole reply from GitLab. Parse and drop it before the next `await`, because it no longer counts
/// against the memory for replies.
pub(super) struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Bytes that were not UTF-8 have been replaced. GitLab copies text from elsewhere, such as a receiver's error
    /// page, into its JSON as it is, and such a reply would otherwise not parse.
    pub body: Vec<u8>,
    /// The reply is a refusal whose body was too large, so `body` is empty. Its status still means something.
    pub is_body_dropped: bool,
}

impl Reply {
    /// Reads the whole of a reply to `path`, which is relative to GitLab's `/api`.
    pub async fn read(
        origin: Origin<'_>,
        path: &str,
        transport::Reply { status, headers, body }: transport::Reply,
        deadline: Instant,
    ) -> Result<Self, GitLabError> {
        match BodyReader::new(origin, body, deadline).read_to_end(ReplyLimit::of(path, status)).await {
            Ok(body) => Ok(Self { status, headers, body, is_body_dropped: false }),
            Err(GitLabError::TooLarge(_)) if !status.is_success() => {
                Ok(Self { status, headers, body: Vec::new(), is_body_dropped: true })
            }
            Err(error) => Err(error),
        }
    }

    /// Parses the body as JSON. The parser's own error is discarded, because it quotes the reply, which may hold a
    /// secret.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, GitLabError> {
        serde_json::from_slice(&self.body).map_err(|_| GitLabError::unexpected_reply())
    }

    /// Returns whether this is GitLab's 403 with no reason, which it gives when a permission is lacking.
    pub fn is_bare_403(&self) -> bool {
        self.status == StatusCode::FORBIDDEN
            && self.json::<Value>().is_ok_and(|body| body["message"] == "403 Forbidden")
    }

    /// Returns whether a 429 reply comes from the limit of a single endpoint or project, which need not delay other
    /// requests. GitLab answers those limits in JSON.
    pub fn is_from_narrow_rate_limit(&self) -> bool {
        self.json::<Value>().is_ok_and(|body| body["message"]["error"].is_string())
    }
}

/// A `BodyReader` reads a body chunk by chunk, and makes a reservation for it once it proves not to be small.
pub(super) struct BodyReader<'a> {
    origin: Origin<'a>,
    body: Body,
    deadline: Instant,
    bytes_read: usize,
    reservation: Option<Reservation>,
    _stream_turn: Option<Turn>,
}

impl<'a> BodyReader<'a> {
    pub fn new(origin: Origin<'a>, body: Body, deadline: Instant) -> Self {
        Self { origin, body, deadline, bytes_read: 0, reservation: None, _stream_turn: None }
    }

    /// Allows the time of a whole request again, from now.
    pub fn renew_deadline(&mut self) {
        self.deadline = Instant::now() + self.origin.options.timeout;
    }

    /// Returns the next chunk of a body of which the caller keeps little, or `None` at its end.
    pub async fn next_of_stream(&mut self) -> Result<Option<Bytes>, GitLabError> {
        if self.needs_reservation() {
            // This waits only for other streams from the same server, each of which has deadlines of its own.
            self._stream_turn = Some(self.origin.options.memory.stream_turn(self.origin.address).await);
            self.renew_deadline();
            self.reserve(STREAM_RESERVATION).await?;
        }
        self.next_chunk().await
    }

    /// Discards the rest of the body if that is short, so that the connection can serve another request.
    pub async fn finish_stream(mut self) {
        let limit = self.bytes_read + STREAM_RESERVATION;
        while self.known_length() <= limit && matches!(self.next_of_stream().await, Ok(Some(_))) {}
    }

    async fn read_to_end(mut self, limit: ReplyLimit) -> Result<Vec<u8>, GitLabError> {
        let too_long = || GitLabError::TooLarge(format!("GitLab's reply is too large: over {} KiB", limit.bytes >> 10));
        let mut body = Vec::new();
        loop {
            if self.known_length() > limit.bytes {
                return Err(too_long());
            }
            if self.needs_reservation() {
                let bytes = self.body.length.unwrap_or(limit.bytes);
                self.reserve(bytes).await?;
                body.reserve_exact(bytes.saturating_sub(body.len()));
            }
            let Some(chunk) = self.next_chunk().await? else { break };
            if self.bytes_read <= limit.bytes {
                body.extend_from_slice(&chunk);
            }
        }
        let body = String::from_utf8_lossy_owned(body).into_bytes();
        if is_parsed_size_over(&body, limit.parsed_bytes) {
            return Err(GitLabError::TooLarge("GitLab's reply is too large: it has too many values".into()));
        }
        Ok(body)
    }

    /// Returns how long the body is at least.
    fn known_length(&self) -> usize {
        self.body.length.unwrap_or_default().max(self.bytes_read)
    }

    fn needs_reservation(&self) -> bool {
        self.reservation.is_none() && self.known_length() > SMALL_REPLY_BYTES
    }

    async fn reserve(&mut self, bytes: usize) -> Result<(), GitLabError> {
        let reserving = self.origin.options.memory.reserve(self.origin.address, bytes);
        self.reservation = Some(timeout_at(self.deadline, reserving).await.map_err(|_| GitLabError::TimedOut)?);
        Ok(())
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, GitLabError> {
        let chunk = loop {
            // The times are compared here, because a timeout never fires on a body whose next chunk is always ready.
            let now = Instant::now();
            if now >= self.deadline {
                return Err(GitLabError::TimedOut);
            }
            if let Some(reservation) = &mut self.reservation
                && reservation.must_move_at().is_some_and(|at| now >= at)
                && !self.origin.options.memory.move_to_slow_pool(reservation)
            {
                return Err(GitLabError::TimedOut);
            }
            let must_move_at = self.reservation.as_ref().and_then(Reservation::must_move_at);
            let wake_at = must_move_at.map_or(self.deadline, |at| at.min(self.deadline));
            if let Ok(chunk) = timeout_at(wake_at, self.body.chunks.next()).await {
                break chunk.transpose().map_err(|error| GitLabError::from_transport(error, self.origin.redactor))?;
            }
        };
        match (&chunk, &self.reservation) {
            (Some(chunk), _) => self.bytes_read += chunk.len(),
            (None, Some(reservation)) => reservation.finish(),
            (None, None) => {}
        }
        Ok(chunk)
    }
}
