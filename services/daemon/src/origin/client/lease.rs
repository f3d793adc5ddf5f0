//! A request's hold on a connection.

use std::{future::pending, sync::Arc, time::Duration};

use http::{Request, Response};
use tokio::time::{Instant, sleep};

use super::{Connection, ReplyBody, connection::Sender, liveness, pool::Pool};
use crate::origin::{
    errors::SendError,
    schedule::{Ticket, Transfer},
    upload::RequestBody,
};

/// If a reply is dropped with more than this to come, its connection is closed. A mere reset would
/// let all that the origin has already buffered cross the link.
const WORTH_CLOSING: u64 = 256 * 1024;

/// The least time that a dead connection is given to revive, if its request cannot be sent again.
const LEAST_GRACE: Duration = Duration::from_secs(3);

pub(in crate::origin) struct Lease {
    connection: Arc<Connection>,
    pool: Arc<Pool>,
    /// Absent only while the lease is dropped.
    ticket: Option<Ticket>,
    is_pooled: bool,
    received_before: u64,
}

impl Lease {
    pub(super) fn pooled(
        connection: Arc<Connection>,
        pool: Arc<Pool>,
        transfer: &Arc<Transfer>,
    ) -> Self {
        let ticket = Some(pool.scheduler().ticket(&connection.flow, transfer));
        Self {
            received_before: connection.flow.received(),
            connection,
            pool,
            ticket,
            is_pooled: true,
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
        self.connection.send(request).await
    }

    /// Takes note of the length of the reply's body.
    pub(in crate::origin) fn expect(&self, length: Option<u64>) {
        self.ticket.iter().for_each(|ticket| ticket.expect(length));
        if self.is_pooled && self.connection.is_far() && self.connection.flow.is_busy() {
            self.pool.keep_a_spare();
        }
    }

    pub(in crate::origin) fn count(&self, bytes: usize) {
        self.ticket.iter().for_each(|ticket| ticket.count(bytes));
    }

    /// Whether the reply would fare better on a connection of its own.
    pub(in crate::origin) fn is_crowded(&self) -> bool {
        self.ticket.iter().any(|ticket| self.connection.flow.is_crowded_for(ticket.transfer()))
    }

    /// Returns if the connection has died silently. A request that cannot be repeated waits on, for
    /// as long again: after an outage, TCP's next attempt may be that far off.
    pub(in crate::origin) async fn dies(&self, can_repeat: impl Fn() -> bool) {
        let began = Instant::now();
        liveness::dies(&self.connection, &self.pool).await;
        if !can_repeat() {
            let died = Instant::now();
            sleep((died - began.max(self.connection.flow.last_heard())).max(LEAST_GRACE)).await;
            if self.connection.flow.last_heard() > died || self.connection.is_acknowledged(died) {
                pending().await
            }
        }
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
