//! What one server sends in answer to one request.

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::{HeaderMap, StatusCode};

use crate::Source;

/// The answer of one cloudlet, or of the cloud. If its body breaks off, another transfer brings the
/// rest, so it may take several to make one [`Reply`](crate::Reply).
pub(crate) struct Transfer {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) source: Source,
    /// Why no cloudlet served it, if it is from the cloud.
    pub(crate) why_direct: Option<String>,
    pub(crate) body: Pieces,
}

/// A body that ends whole, or with the cause of its breaking off.
pub(crate) type Pieces = BoxStream<'static, Result<Piece, String>>;

pub(crate) enum Piece {
    /// Never empty.
    Data(Bytes),
    /// The sender seems to be gone, but more may yet come.
    Stalled,
}
