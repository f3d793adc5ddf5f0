//! A request's hold on a connection.

use std::{sync::Arc, time::Duration};

use http::{Request, Response, StatusCode};

use super::{Connection, ReplyBody, connection::Sender, liveness::Watch, pool::Pool};
use crate::origin::{
    errors::SendError,
    schedule::{Ticket, Transfer},
    upload::RequestBody,
};

/// If a reply is dropped with more than this to come, its connection is closed. A mere reset would
/// let all that the origin has already buffered cross the link.
const WORTH_CLOSING: u64 = 256 * 1024;

/// No origin gives up on a connection sooner.
const LONG_IDLE: Duration = Duration::from_millis(500);

pub(in crate::origin) struct Lease {
    connection: Arc<Connection>,
    pool: Arc<Pool>,
    /// Absent only while the lease is dropped.
    ticket: Option<Ticket>,
    is_pooled: bool,
    received_before: u64,
    was_idle: bool,
}

impl Lease {
    pub(super) fn pooled(
        connection: Arc<Connection>,
        pool: Arc<Pool>,
        transfer: &Arc<Transfer>,
    ) -> Self {
        let was_idle = connection.idle_time() >= LONG_IDLE;
        let ticket = Some(pool.scheduler().ticket(&connection.flow, transfer));
        Self {
            received_before: connection.flow.received(),
            connection,
            pool,
            ticket,
            is_pooled: true,
            was_idle,
        }
    }

    /// The connection is not given to `pool` afterwards.
    pub(super) fn unpooled(
        connection: Arc<Connection>,
        pool: Arc<Pool>,
        transfer: &Arc<Transfer>,
    ) -> Self {
        let mut lease = Self::pooled(connection, pool, transfer);
        lease.is_pooled = false;
        lease
    }

    pub(in crate::origin) async fn send(
        &self,
        request: Request<RequestBody>,
    ) -> Result<Response<ReplyBody>, SendError> {
        self.keep_a_spare();
        let reply = self.connection.send(request).await?;
        // That is how some origins close an idle connection, and the request has crossed it.
        if reply.status() == StatusCode::REQUEST_TIMEOUT
            && self.was_idle
            && !self.connection.is_multiplexed()
        {
            self.connection.retire();
            return Err(SendError::unsent("it has closed an idle connection"));
        }
        Ok(reply)
    }

    /// Takes note of the length of the reply's body.
    pub(in crate::origin) fn set_length(&self, length: Option<u64>) {
        self.ticket.iter().for_each(|ticket| ticket.set_length(length));
        self.keep_a_spare();
    }

    fn keep_a_spare(&self) {
        if self.is_pooled && self.connection.is_far() && self.connection.flow.is_busy() {
            self.pool.keep_a_spare();
        }
    }

    pub(in crate::origin) fn count(&self, bytes: usize) {
        self.ticket.iter().for_each(|ticket| ticket.count(bytes));
    }

    /// What the reply may take in memory while it is not read, after a frame of so many bytes.
    pub(in crate::origin) fn buffers(&self, last_frame: usize) -> u64 {
        self.connection.buffers(last_frame)
    }

    /// Whether the reply would fare better on a connection of its own.
    pub(in crate::origin) fn is_crowded(&self) -> bool {
        self.ticket.iter().any(|ticket| self.connection.flow.is_crowded_for(ticket.transfer()))
    }

    /// Returns if the connection has died silently.
    pub(in crate::origin) async fn dies(&self, can_repeat: impl Fn() -> bool) {
        Watch { connection: &self.connection, pool: &self.pool }.until_dead(can_repeat).await;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let connection = self.connection.clone();
        let ticket = self.ticket.take();
        if ticket.is_some_and(|ticket| ticket.transfer().backlog() > WORTH_CLOSING) {
            connection.retire();
        }
        connection.note_use();
        if connection.flow.received() > self.received_before {
            self.pool.note_answer(connection.flow.last_heard());
        }
        if !self.is_pooled {
            return;
        }
        // The pool does not see an HTTP/1.1 connection for as long as it is busy.
        if !connection.is_multiplexed() {
            connection.follow_name(true);
        }
        match &connection.sender {
            Sender::Http2(_) => self.pool.note_room(),
            Sender::Http1(_) if connection.is_finished() => {}
            Sender::Http1(sender) if sender.is_ready() => self.pool.add(connection),
            Sender::Http1(_) => {
                let pool = self.pool.clone();
                let add_when_ready = async move {
                    if connection.becomes_ready().await {
                        pool.add(connection);
                    }
                };
                _ = tokio::runtime::Handle::try_current().map(|it| it.spawn(add_when_ready));
            }
        }
    }
}
