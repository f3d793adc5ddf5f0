//! An origin that writes its replies byte for byte, for what a library would not send.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

/// A request as it has arrived.
#[derive(Clone, Debug)]
pub(crate) struct Heard {
    pub(crate) connection: usize,
    /// How many came before it on that connection.
    pub(crate) earlier: usize,
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Heard {
    pub(crate) fn header(&self, name: &str) -> &str {
        header_in(&self.head, name)
    }

    pub(crate) fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }
}

pub(crate) fn header_in<'a>(head: &'a str, name: &str) -> &'a str {
    let mut fields = head.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(found, _)| found.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value.trim())
}

/// A whole reply. `head` is its status, and any header lines after that.
pub(crate) fn on_the_wire(head: &str, body: &str) -> Option<String> {
    let head = head.replace('\n', "\r\n");
    Some(format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()))
}

/// The next head on a connection. It is empty if that has been closed.
pub(crate) async fn read_head(stream: &mut BufReader<TcpStream>) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).await.unwrap_or(0) > 0 {}
    head
}

pub(crate) async fn read_body(stream: &mut BufReader<TcpStream>, head: &str) -> String {
    let mut body = vec![0; header_in(head, "content-length").parse().unwrap_or(0)];
    stream.read_exact(&mut body).await.unwrap();
    String::from_utf8(body).unwrap()
}

pub(crate) struct WireOrigin {
    pub(crate) url: String,
    heard: Arc<Mutex<Vec<Heard>>>,
}

impl WireOrigin {
    /// If `answer` gives nothing, or a reply with `Connection: close`, the connection is closed.
    pub(crate) async fn new<F: Future<Output = Option<String>> + Send>(
        answer: impl Fn(Heard) -> F + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let heard = Arc::<Mutex<Vec<_>>>::default();
        let shared = Arc::new((heard.clone(), answer));
        tokio::spawn(async move {
            for connection in 0.. {
                let mut stream = BufReader::new(listener.accept().await.unwrap().0);
                let shared = shared.clone();
                tokio::spawn(async move {
                    let (heard, answer) = &*shared;
                    for earlier in 0.. {
                        let head =
                            Some(read_head(&mut stream).await).filter(|it| !it.is_empty())?;
                        let body = read_body(&mut stream, &head).await;
                        let request = Heard { connection, earlier, head, body };
                        heard.lock().unwrap().push(request.clone());
                        let reply = answer(request).await?;
                        stream.write_all(reply.as_bytes()).await.ok()?;
                        if header_in(&reply, "connection") == "close" {
                            break;
                        }
                    }
                    Some(())
                });
            }
        });
        Self { url, heard }
    }

    pub(crate) fn heard(&self) -> Vec<Heard> {
        self.heard.lock().unwrap().clone()
    }
}
