//! What the system knows of a TCP connection, and its receive window. Only Linux offers these.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct TcpInfo {
    /// The smoothed round trip of what this end has sent, starting with the handshake.
    pub(crate) rtt: Duration,
    /// The round trip from this end's acknowledgements to the data that they let through.
    pub(crate) receiver_rtt: Option<Duration>,
    /// The most that this end has lately offered as its window.
    pub(crate) window: u32,
    /// The most that one packet brings.
    pub(crate) segment: u32,
    /// Something that this end has sent is unacknowledged.
    pub(crate) is_waiting: bool,
    pub(crate) since_ack: Duration,
}

/// The least time that the system takes between two keep-alive probes.
pub(crate) const PROBE_EVERY: Duration = Duration::from_secs(1);

#[cfg(not(all(target_os = "linux", not(test))))]
pub(crate) use self::elsewhere::{info, limit_window, probe};
#[cfg(all(target_os = "linux", not(test)))]
pub(crate) use self::linux::{info, limit_window, probe};

#[cfg(all(target_os = "linux", not(test)))]
mod linux {
    use std::time::Duration;

    use nix::{
        getsockopt_impl, libc, setsockopt_impl, sockopt_impl,
        sys::socket::{getsockopt, setsockopt},
    };
    use socket2::{SockRef, TcpKeepalive};

    use super::{PROBE_EVERY, TcpInfo};
    use crate::net::socket::{KEEP_ALIVE, Stream};

    // The start of `struct tcp_info`, which every kernel has, in words of 32 bits.
    sockopt_impl!(Info, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, [u32; 26]);
    sockopt_impl!(WindowClamp, SetOnly, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, usize);

    /// Larger than any window.
    const NO_LIMIT: u32 = 1 << 30;

    pub(crate) fn info(stream: &Stream) -> Option<TcpInfo> {
        let words = getsockopt(stream, Info).ok()?;
        macro_rules! field {
            ($name:ident) => {
                words[std::mem::offset_of!(libc::tcp_info, $name) / 4]
            };
        }
        let micros = |micros: u32| Duration::from_micros(micros.into());
        Some(TcpInfo {
            rtt: micros(field!(tcpi_rtt)),
            receiver_rtt: Some(micros(field!(tcpi_rcv_rtt))).filter(|rtt| !rtt.is_zero()),
            window: field!(tcpi_rcv_ssthresh),
            segment: field!(tcpi_advmss),
            is_waiting: field!(tcpi_unacked) > 0,
            since_ack: Duration::from_millis(field!(tcpi_last_ack_recv).into()),
        })
    }

    /// Unlike a fixed `SO_RCVBUF`, this leaves the system free to grow the buffer, and can be undone.
    pub(crate) fn limit_window(stream: &Stream, bytes: Option<u32>) {
        _ = setsockopt(stream, WindowClamp, &(bytes.unwrap_or(NO_LIMIT) as usize));
    }

    /// Has the system probe a silent connection as often as it can, or else as it usually does.
    pub(crate) fn probe(stream: &Stream, is_urgent: bool) {
        let (every, count) = if is_urgent { (PROBE_EVERY, 120) } else { (KEEP_ALIVE, 9) };
        let probes = TcpKeepalive::new().with_time(every).with_interval(every).with_retries(count);
        _ = SockRef::from(stream).set_tcp_keepalive(&probes);
    }
}

#[cfg(not(all(target_os = "linux", not(test))))]
mod elsewhere {
    use super::TcpInfo;
    use crate::net::socket::Stream;

    pub(crate) fn info(_: &Stream) -> Option<TcpInfo> {
        None
    }

    pub(crate) fn limit_window(_: &Stream, _: Option<u32>) {}

    pub(crate) fn probe(_: &Stream, _: bool) {}
}
