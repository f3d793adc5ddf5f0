//! A static web server for exports, which notes what it sends and can hold that back.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use bytes::Bytes;
use cloudlet_core::ByteRange;
use http::Response;

use super::*;

pub(super) struct Web {
    origin: Origin,
    pub(super) dir: tempfile::TempDir,
    /// The body of each reply.
    sent: Arc<Mutex<Vec<Bytes>>>,
    /// While this is closed, ranges of more than 64 KiB stop after their first byte.
    pub(super) long_ranges: Gate,
    is_down: Arc<AtomicBool>,
}

impl Web {
    pub(super) async fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let sent = Arc::<Mutex<Vec<Bytes>>>::default();
        let long_ranges = Gate::closed();
        long_ranges.set_open(true);
        let is_down = Arc::<AtomicBool>::default();
        let root = dir.path().join("web");
        let (log, gate, down) = (sent.clone(), long_ranges.clone(), is_down.clone());
        let origin = Origin::new(move |request| {
            let head = Response::builder();
            if down.load(SeqCst) {
                return head.status(503).sized("");
            }
            let Ok(file) = fs::read(root.join(&request.uri().path()[1..])).map(Bytes::from) else {
                return head.status(404).sized("");
            };
            let size = file.len();
            let range = request.headers().get("range").and_then(ByteRange::parse);
            let (head, body) = match range.map(|range| range.within(size as u64)) {
                None => (head, file),
                Some(None) => (head.status(416), Bytes::new()),
                Some(Some(r)) => (
                    head.status(206)
                        .header("content-range", format!("bytes {}-{}/{size}", r.start, r.end - 1)),
                    Bytes::copy_from_slice(&file[r.start as usize..r.end as usize]),
                ),
            };
            log.lock().unwrap().push(body.clone());
            if range.is_none() || body.len() <= 64 * 1024 {
                return head.sized(body);
            }
            head.header("content-length", body.len())
                .streaming(gate.between(body.slice(..1), Ok(body.slice(1..))))
        });
        Self { origin: origin.await, dir, sent, long_ranges, is_down }
    }

    pub(super) async fn export(&self, name_and_flags: &str, bytes: &[u8]) {
        let (status, stderr) = self.try_export(name_and_flags, bytes).await;
        assert_eq!(status, 0, "{stderr}");
    }

    pub(super) async fn try_export(&self, name_and_flags: &str, bytes: &[u8]) -> (i32, String) {
        fs::write(self.dir.path().join("memory"), bytes).unwrap();
        let line = format!("vm export {name_and_flags} memory --to web");
        let (status, _, stderr) = run(self.dir.path(), &line).await;
        (status, stderr)
    }

    pub(super) fn flag(&self) -> String {
        format!("--vm-origin={}", self.origin.url)
    }

    pub(super) fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, SeqCst);
    }

    /// The bodies of the replies that have begun since they were last taken.
    pub(super) fn replies(&self) -> Vec<Bytes> {
        self.sent.lock().unwrap().clone()
    }

    /// Takes those, and returns their bytes.
    pub(super) fn take_sent(&self) -> usize {
        self.sent.lock().unwrap().drain(..).map(|body| body.len()).sum()
    }
}
