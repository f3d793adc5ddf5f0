//! The link between a client and a server, which a test can slow down or break.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
};

use crate::harness::Node;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Fault {
    #[default]
    None,
    /// Each way.
    Delay(Duration),
    /// Nothing gets through, and a connection that has met this never works again.
    Drop,
}

pub(super) struct Wire {
    pub(super) address: String,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    fault: watch::Sender<Fault>,
    bytes: AtomicUsize,
    open: AtomicUsize,
}

impl Wire {
    pub(super) async fn to(node: &Node) -> Self {
        Self::to_address(super::address(node)).await
    }

    pub(super) async fn to_address(server: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let wire =
            Self { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let state = wire.state.clone();
        tokio::spawn(async move {
            loop {
                let (client, _) = listener.accept().await.unwrap();
                if let Ok(server) = TcpStream::connect(&server).await {
                    tokio::spawn(state.clone().carry(client, server));
                }
            }
        });
        wire
    }

    pub(super) fn set(&self, fault: Fault) {
        self.state.fault.send_replace(fault);
    }

    /// Both ways, so far.
    pub(super) fn bytes(&self) -> usize {
        self.state.bytes.load(SeqCst)
    }

    /// The connections that the client has not closed.
    pub(super) fn open(&self) -> usize {
        self.state.open.load(SeqCst)
    }
}

impl State {
    async fn carry(self: Arc<Self>, mut client: TcpStream, mut server: TcpStream) {
        self.open.fetch_add(1, SeqCst);
        [&client, &server].into_iter().for_each(|end| end.set_nodelay(true).unwrap());
        let (mut from_client, to_client) = client.split();
        let (from_server, to_server) = server.split();
        let mut fault = self.fault.subscribe();
        let is_dropped = tokio::select! {
            biased;
            _ = fault.wait_for(|&fault| fault == Fault::Drop) => true,
            () = self.copy(&mut from_client, to_server) => false,
            () = self.copy(from_server, to_client) => false,
        };
        if is_dropped {
            _ = tokio::io::copy(&mut from_client, &mut tokio::io::sink()).await;
        }
        self.open.fetch_sub(1, SeqCst);
    }

    async fn copy(&self, mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(count @ 1..) = from.read(&mut buffer).await {
            self.bytes.fetch_add(count, SeqCst);
            let fault = *self.fault.borrow();
            if let Fault::Delay(delay) = fault {
                tokio::time::sleep(delay).await;
            }
            if to.write_all(&buffer[..count]).await.is_err() {
                break;
            }
        }
    }
}
