//! Who may make the gRPC calls that are not for every client.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use cloudlet_core::Clock;
use tonic::{Request, Status};

use crate::{
    config::{LiveSecret, Secret},
    hex::hex,
};

#[derive(Clone)]
pub(crate) enum Access {
    /// Only this machine can reach the address.
    Open,
    /// Callers need the admin token. Without one, nobody may call.
    Token(LiveSecret),
}

impl Access {
    pub(crate) fn at(address: SocketAddr, token: LiveSecret) -> Self {
        if address.ip().is_loopback() { Self::Open } else { Self::Token(token) }
    }

    /// The message of a call that needs the admin token.
    pub(super) fn as_admin<T>(&self, call: Request<T>) -> Result<T, Status> {
        match self.token(&call)? {
            Some(token) if !token.matches_bearer(authorization(&call)) => {
                Err(Status::unauthenticated("this call needs the node's admin token"))
            }
            _ => Ok(call.into_inner()),
        }
    }

    /// Checks that a call has the admin token, or one for the VM state `name` that has not expired.
    pub(super) fn may_read<T>(&self, call: &Request<T>, name: &str) -> Result<(), Status> {
        let given = authorization(call);
        let Some(token) = self.token(call)?.filter(|token| !token.matches_bearer(given)) else {
            return Ok(());
        };
        let expiry =
            given.and_then(|given| str::from_utf8(given).ok()?.split('.').nth(1)?.parse().ok());
        match expiry
            .filter(|&expiry| Secret::from(token_until(&token, name, expiry)).matches_bearer(given))
        {
            Some(expiry) if expiry > now() => Ok(()),
            Some(_) => Err(Status::unauthenticated("the token for this state has expired")),
            None => Err(Status::unauthenticated(
                "this call needs a token that names the state; `cloudlet vm token` makes one",
            )),
        }
    }

    fn token<T>(&self, call: &Request<T>) -> Result<Option<Arc<Secret>>, Status> {
        match self {
            // A browser can post a gRPC message to loopback, and names the page that does.
            Self::Open if call.metadata().contains_key("origin") => {
                Err(Status::permission_denied("a web page may not make this call"))
            }
            Self::Open => Ok(None),
            Self::Token(token) => token.load_full().map(Some).ok_or_else(|| Status::permission_denied(
                "this node's gRPC address is not a loopback one, so it needs --admin-token-file for this call",
            )),
        }
    }
}

/// Makes a token with which the VM state `name` can be pulled for a `time`, from any node that has
/// this `admin_token`.
pub fn state_token(admin_token: &str, name: &str, time: Duration) -> String {
    token_until(&Secret::from(admin_token.to_owned()), name, now().saturating_add(time.as_secs()))
}

fn token_until(admin_token: &Secret, name: &str, expiry: u64) -> String {
    let proof = admin_token.derive(&format!("cloudlet state {expiry} {name}"));
    format!("state.{expiry}.{}", hex(proof.as_ref()))
}

fn authorization<T>(call: &Request<T>) -> Option<&[u8]> {
    call.metadata().get("authorization").map(|value| value.as_bytes())
}

/// Seconds since the Unix epoch, by the system's clock as it is now.
fn now() -> u64 {
    Clock::start().now().as_millis() / 1000
}

#[cfg(test)]
mod tests {
    use arc_swap::ArcSwapOption;
    use tonic::Code::{PermissionDenied, Unauthenticated};

    use super::*;

    #[test]
    fn off_loopback_a_call_needs_the_admin_token_and_a_read_one_for_its_state() {
        let admin = Some(Secret::from("sesame".to_owned()));
        let hour = Duration::from_secs(3600);
        let expired = token_until(admin.as_ref().unwrap(), "a", now() - 1);
        let prolonged = expired.replace(&(now() - 1).to_string(), &(now() + 99).to_string());
        let refused = Some(Unauthenticated);
        for (address, token, sent, as_admin, to_read) in [
            ("127.0.0.1:1", &None, "", None, None),
            ("0.0.0.0:1", &None, "", Some(PermissionDenied), Some(PermissionDenied)),
            ("0.0.0.0:1", &admin, "open", refused, refused),
            ("0.0.0.0:1", &admin, "sesame", None, None),
            ("0.0.0.0:1", &admin, &state_token("sesame", "a", hour), refused, None),
            ("0.0.0.0:1", &admin, &state_token("sesame", "b", hour), refused, refused),
            ("0.0.0.0:1", &admin, &state_token("other", "a", hour), refused, refused),
            ("0.0.0.0:1", &admin, &expired, refused, refused),
            ("0.0.0.0:1", &admin, &prolonged, refused, refused),
        ] {
            let token = Arc::new(ArcSwapOption::from_pointee(token.clone()));
            let access = Access::at(address.parse().unwrap(), token);
            let mut call = Request::new(());
            call.metadata_mut().insert("authorization", format!("Bearer {sent}").parse().unwrap());
            assert_eq!(
                access.may_read(&call, "a").err().map(|status| status.code()),
                to_read,
                "{sent}"
            );
            assert_eq!(access.as_admin(call).err().map(|status| status.code()), as_admin, "{sent}");
        }
    }
}
