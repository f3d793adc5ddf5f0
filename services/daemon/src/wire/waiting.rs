//! Whether a client waits for a call to a peer. It travels in metadata, which version 0.1.0 ignores.

use tonic::metadata::{MetadataMap, MetadataValue};

/// Its value is the call's id in 8 bytes, and then 1 if a client waits or else 0.
const WAITING: &str = "cloudlet-waiting-bin";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Waiting {
    /// A random id of the call.
    pub(crate) call: u64,
    pub(crate) is_awaited: bool,
}

impl Waiting {
    pub(crate) fn attach(self, metadata: &mut MetadataMap) {
        let value = [&self.call.to_be_bytes()[..], &[self.is_awaited.into()]].concat();
        metadata.insert_bin(WAITING, MetadataValue::from_bytes(&value));
    }

    pub(crate) fn of(metadata: &MetadataMap) -> Option<Self> {
        let value = metadata.get_bin(WAITING)?.to_bytes().ok()?;
        let (call, rest) = value.split_first_chunk()?;
        Some(Self { call: u64::from_be_bytes(*call), is_awaited: *rest.first()? != 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reaches_a_peer_unless_it_is_cut_short() {
        let mut metadata = MetadataMap::new();
        assert_eq!(Waiting::of(&metadata), None);
        for waiting in [true, false].map(|is_awaited| Waiting { call: 7, is_awaited }) {
            waiting.attach(&mut metadata);
            assert_eq!(Waiting::of(&metadata), Some(waiting));
        }
        metadata.insert_bin(WAITING, MetadataValue::from_bytes(&[1; 8]));
        assert_eq!(Waiting::of(&metadata), None);
    }
}
