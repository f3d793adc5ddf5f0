//! Answers a child site, in a coding that spares the link between the two.

use std::sync::Arc;

use http::{HeaderValue, StatusCode, header};

use crate::{
    Error, Interim, Reply, Request,
    differences::{Encoder, Taken},
    read::ReadPath,
};

pub(super) struct ChildService {
    pub(super) path: Arc<ReadPath>,
    pub(super) encoder: Encoder,
}

impl ChildService {
    pub(super) async fn get<D: Future<Output = ()>>(
        &self,
        mut request: Request,
        takes_zstd: bool,
        deliver: impl Fn(Interim) -> D,
    ) -> Result<Reply, Error> {
        let taken = Taken::from(&mut request, takes_zstd);
        let mut reply = self.path.get(request.clone(), deliver).await?;
        // After one changed byte, two bodies in gzip have little in common.
        if reply.headers.contains_key(header::CONTENT_ENCODING)
            && !request.may_be_signed()
            && self.encoder.may_code(&request, &reply)
            && self.encoder.has_dictionary(taken).await
            && let Some(plain) = self.plain_variant(&request).await
        {
            reply = plain;
        }
        Ok(self.encoder.encode(&request, reply, taken).await)
    }

    /// What the origin sends a client that takes no coding, if that will do for `request` too.
    async fn plain_variant(&self, request: &Request) -> Option<Reply> {
        let mut plain = Request { asker: None, ..request.clone() };
        plain.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let reply = self.path.get(plain, |_| std::future::ready(())).await.ok()?;
        let will_do = reply.status == StatusCode::NOT_MODIFIED
            || (self.encoder.may_code(request, &reply)
                && !reply.headers.contains_key(header::CONTENT_ENCODING));
        will_do.then_some(reply)
    }
}
