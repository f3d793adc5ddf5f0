//! Signs receipts, and checks their signatures.

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use cloudlet_core::NodeName;
use cloudlet_proto::v1::Receipt;

use crate::hex::{hex, unhex};

const MAX_ROUTE: usize = 1024;

pub(super) fn public_key(key: &Ed25519KeyPair) -> String {
    hex(key.public_key().as_ref())
}

pub(super) fn sign(receipt: Receipt, key: &Ed25519KeyPair) -> Receipt {
    let receipt = Receipt { key: public_key(key), ..receipt };
    Receipt { signature: hex(key.sign(signed_text(&receipt).as_bytes()).as_ref()), ..receipt }
}

/// Whether it is well formed, and signed by the key that it names. Whose key that is, it cannot tell.
pub(super) fn is_intact(receipt: &Receipt) -> bool {
    let verify = |(key, signature): (Vec<u8>, Vec<u8>)| {
        UnparsedPublicKey::new(&ED25519, key)
            .verify(signed_text(receipt).as_bytes(), &signature)
            .is_ok()
    };
    // With no line feed in a field, one text stands for one receipt.
    [&receipt.provider, &receipt.receiver]
        .iter()
        .all(|name| name.parse::<NodeName>().is_ok_and(|parsed| parsed.as_str() == *name))
        && receipt.route.len() <= MAX_ROUTE
        && !receipt.route.contains('\n')
        && unhex(&receipt.key)
            .filter(|key| hex(key) == receipt.key)
            .zip(unhex(&receipt.signature))
            .is_some_and(verify)
}

/// What `later` adds to `earlier`: objects, bytes, rebate and relayed. `None` if any has shrunk.
pub(super) fn increase(earlier: &Receipt, later: &Receipt) -> Option<[u64; 4]> {
    Some([
        later.objects.checked_sub(earlier.objects)?,
        later.bytes.checked_sub(earlier.bytes)?,
        later.rebate.checked_sub(earlier.rebate)?,
        later.relayed.checked_sub(earlier.relayed)?,
    ])
}

fn signed_text(receipt: &Receipt) -> String {
    let Receipt {
        provider,
        receiver,
        route,
        number,
        time,
        objects,
        bytes,
        rebate,
        relayed,
        key,
        signature: _,
    } = receipt;
    format!(
        "cloudlet receipt 1\n{provider}\n{receiver}\n{route}\n{number}\n{time}\n{objects}\n{bytes}\n{rebate}\n{relayed}\n{key}"
    )
}
