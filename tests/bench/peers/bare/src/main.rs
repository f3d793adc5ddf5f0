//! Answers every get with one streamed message, on one thread. Usage: `bare-tonic ADDRESS BYTES`

#[allow(unreachable_pub, reason = "generated")]
mod proto {
    tonic::include_proto!("cloudlet.v1");
}

use std::{array, env, error::Error};

use bytes::Bytes;
use futures_util::stream::{self, Iter};
use tonic::{Request, Response, Status, transport::Server};

use self::proto::{
    GetRequest, GetResponse,
    cache_service_server::{CacheService, CacheServiceServer},
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Constant(Bytes);

#[tonic::async_trait]
impl CacheService for Constant {
    type GetStream = Iter<array::IntoIter<Result<GetResponse, Status>, 1>>;

    async fn get(&self, _: Request<GetRequest>) -> Result<Response<Self::GetStream>, Status> {
        Ok(Response::new(stream::iter([Ok(GetResponse { data: self.0.clone() })])))
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, address, bytes] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("expected an address and a size".into());
    };
    let service = CacheServiceServer::new(Constant(vec![7; bytes.parse()?].into()));
    Ok(Server::builder().serve(address.parse()?, service).await?)
}
