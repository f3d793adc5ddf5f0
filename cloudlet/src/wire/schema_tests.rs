//! Holds the hand-written message types against their schema in `proto/cloudlet/peer/v1`.
//!
//! The types are not generated, since some are public and have private fields. So a change to a
//! message is made in both places, and [`check`] fails until they agree. It is called beside each
//! outermost type, and goes through all that are nested in it.

use std::{fmt::Debug, sync::LazyLock};

use prost::{
    Message,
    encoding::{self, WireType},
};
use protox::prost_reflect::{
    DescriptorPool, DynamicMessage, FieldDescriptor, Kind, MessageDescriptor,
};

use super::released_tests::RELEASED;

/// The messages that no release has sent yet.
const UNRELEASED: [&str; 2] = ["DictionaryCall", "DictionaryAnswer"];

/// Fields that a type has and the schema lacks are looked for up to this tag.
const LAST_TAG: u32 = 64;

static SCHEMA: LazyLock<DescriptorPool> = LazyLock::new(|| {
    let files =
        ["object", "purge", "vm_state"].map(|name| format!("cloudlet/peer/v1/{name}.proto"));
    let mut compiler = protox::Compiler::new([concat!(env!("CARGO_MANIFEST_DIR"), "/../proto")]);
    compiler.as_mut().unwrap().open_files(files).unwrap().descriptor_pool()
});

/// Checks that `M` is the message `name` of the schema, and that both still mean by the released
/// version's bytes what that version meant.
pub(crate) fn check<M: Message + Default + Debug>(name: &str) {
    let root = SCHEMA.get_message_by_name(&format!("cloudlet.peer.v1.{name}")).unwrap();
    let decode = |bytes: &[u8]| {
        let message = M::decode(bytes).ok()?;
        Some(Decoded { encoded: message.encode_to_vec(), debug: format!("{message:?}") })
    };
    Subject { decode: &decode, root: &root, path: Vec::new(), message: root.clone() }.check();

    let released: Vec<_> = RELEASED.iter().filter(|sample| sample.message == name).collect();
    assert!(!released.is_empty() || UNRELEASED.contains(&name), "{name} has no released sample");
    for sample in released {
        let bytes = sample.bytes();
        let meaning = DynamicMessage::parse_text_format(root.clone(), sample.text).unwrap();
        assert_eq!(meaning.encode_to_vec(), bytes, "{}", sample.text);
        assert_eq!(decode(&bytes).unwrap().encoded, bytes, "{}", sample.text);
    }
}

/// What the Rust type has made of some bytes.
struct Decoded {
    encoded: Vec<u8>,
    debug: String,
}

/// One message of the schema, as it is reached through the outermost Rust type.
struct Subject<'a> {
    decode: &'a dyn Fn(&[u8]) -> Option<Decoded>,
    root: &'a MessageDescriptor,
    /// The fields that lead from `root` to `message`.
    path: Vec<FieldDescriptor>,
    message: MessageDescriptor,
}

impl Subject<'_> {
    fn check(&self) {
        for tag in (1..=LAST_TAG).filter(|&tag| self.message.get_field(tag).is_none()) {
            self.check_is_skipped(tag);
        }
        for field in self.message.fields() {
            self.check_encoding(&field);
            self.check_name_and_value(&field);
            if let Kind::Message(message) = field.kind() {
                let path = [self.path.clone(), vec![field]].concat();
                Self { path, message, ..*self }.check();
            }
        }
    }

    /// A type that had a field with this tag would keep the number, or refuse its wire type.
    fn check_is_skipped(&self, tag: u32) {
        let encoded = |fields| (self.decode)(&self.wrap(fields)).map(|decoded| decoded.encoded);
        let name = self.message.name();
        assert_eq!(
            encoded(&varint(tag, 1)),
            encoded(&[]),
            "the schema of {name} lacks field {tag}"
        );
    }

    /// The type and the schema must refuse the same inputs, and write the others back alike. That
    /// tells apart wire types, widths, text and bytes, and plain, optional and repeated fields.
    fn check_encoding(&self, field: &FieldDescriptor) {
        let tag = field.number();
        let inputs = match field.kind() {
            Kind::Message(message) => vec![delimited(tag, &least(&message))],
            _ => vec![
                varint(tag, 0),
                varint(tag, u64::MAX),
                fixed(tag, &[1; 4]),
                fixed(tag, &[1; 8]),
                delimited(tag, b""),
                delimited(tag, b"text"),
                delimited(tag, b"\xff"),
            ],
        };
        for input in inputs.iter().flat_map(|input| [input.clone(), input.repeat(2)]) {
            let bytes = self.wrap(&input);
            let by_schema = DynamicMessage::decode(self.root.clone(), &bytes[..]).ok();
            assert_eq!(
                (self.decode)(&bytes).map(|decoded| decoded.encoded),
                by_schema.map(|message| message.encode_to_vec()),
                "{} on the input {input:02x?}",
                field.full_name()
            );
        }
    }

    /// A value must arrive in the Rust field of the same name. Only `Debug` shows private fields.
    fn check_name_and_value(&self, field: &FieldDescriptor) {
        let is_variant = field.containing_oneof().is_some_and(|oneof| !oneof.is_synthetic());
        let label = match is_variant {
            true => format!("{}(", camel_case(field.name())),
            false => format!(" {}: ", field.name()),
        };
        for (input, value) in examples(field) {
            let debug = (self.decode)(&self.wrap(&input)).unwrap().debug;
            let plain = debug.replace("Some(", "").replace('[', "").replace(r#"b"a""#, "97");
            let expected = format!("{label}{value}");
            assert!(plain.contains(&expected), "{}: no {expected:?} in {debug}", field.full_name());
        }
    }

    /// The outermost message, with `fields` in this one.
    fn wrap(&self, fields: &[u8]) -> Vec<u8> {
        let innermost = [&least(&self.message), fields].concat();
        self.path.iter().rev().fold(innermost, |inner, field| {
            [least(field.parent_message()), delimited(field.number(), &inner)].concat()
        })
    }
}

/// Values of a field, each encoded and as `Debug` starts to show it.
fn examples(field: &FieldDescriptor) -> Vec<(Vec<u8>, String)> {
    let tag = field.number();
    let (input, shown) = match field.kind() {
        Kind::Bool => (varint(tag, 1), "true".into()),
        Kind::Uint32 => (varint(tag, u32::MAX.into()), u32::MAX.to_string()),
        Kind::Uint64 => (varint(tag, u64::MAX), u64::MAX.to_string()),
        Kind::Fixed64 => (fixed(tag, &u64::MAX.to_le_bytes()), u64::MAX.to_string()),
        Kind::Float => (fixed(tag, &1.5_f32.to_le_bytes()), "1.5".into()),
        Kind::Double => (fixed(tag, &1.5_f64.to_le_bytes()), "1.5".into()),
        Kind::String => (delimited(tag, b"a"), r#""a""#.into()),
        Kind::Bytes => (delimited(tag, b"a"), "97".into()),
        Kind::Message(message) => (delimited(tag, &least(&message)), String::new()),
        Kind::Enum(kind) => {
            let variant = |name: &str| camel_case(name).replacen(kind.name(), "", 1);
            let known = kind.values().map(|value| (value.number(), variant(value.name())));
            // `Debug` shows a number for a value that the Rust enum lacks too.
            let next = kind.values().map(|value| value.number()).max().unwrap() + 1;
            let all = known.chain([(next, next.to_string())]);
            return all.map(|(number, shown)| (varint(tag, number as u64), shown)).collect();
        }
        other => panic!("add an example of a field of the type {other:?}"),
    };
    vec![(input, shown)]
}

/// A message with no values, but with its nested messages present. A Rust type may require those,
/// and then writes them even if it has not read them.
fn least(message: &MessageDescriptor) -> Vec<u8> {
    let single = message.fields().filter(|f| !f.is_list() && f.containing_oneof().is_none());
    let nested = |field: FieldDescriptor| {
        Some(delimited(field.number(), &least(field.kind().as_message()?)))
    };
    single.filter_map(nested).flatten().collect()
}

fn varint(tag: u32, value: u64) -> Vec<u8> {
    let mut out = Vec::new();
    encoding::uint64::encode(tag, &value, &mut out);
    out
}

fn fixed(tag: u32, bytes: &[u8]) -> Vec<u8> {
    let wire_type = if bytes.len() == 4 { WireType::ThirtyTwoBit } else { WireType::SixtyFourBit };
    let mut out = Vec::new();
    encoding::encode_key(tag, wire_type, &mut out);
    [&out, bytes].concat()
}

fn delimited(tag: u32, bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    encoding::bytes::encode(tag, &bytes.to_vec(), &mut out);
    out
}

fn camel_case(name: &str) -> String {
    name.split('_').map(|word| word[..1].to_uppercase() + &word[1..].to_lowercase()).collect()
}

#[test]
fn provenance_and_parcels_match_their_schema() {
    check::<super::Provenance>("Provenance");
    check::<super::Parcel>("Parcel");
    check::<super::DictionaryCall>("DictionaryCall");
    check::<super::DictionaryAnswer>("DictionaryAnswer");
}

#[test]
fn a_type_that_has_drifted_from_its_schema_is_caught() {
    macro_rules! assert_caught {
        ($($fields:tt)*) => {{
            #[derive(Message)]
            struct Drifted {
                #[prost(bytes = "bytes", tag = "1")]
                heeded: bytes::Bytes,
                #[prost(message, optional, tag = "2")]
                history: Option<crate::types::History>,
                #[prost(bool, tag = "4")]
                is_relayed: bool,
                $($fields)*
            }
            let checked = std::panic::catch_unwind(|| check::<Drifted>("Provenance"));
            assert!(checked.is_err(), stringify!($($fields)*));
        }};
    }
    assert_caught!();
    assert_caught!(#[prost(uint32, tag = "3")] overdue: u32);
    assert_caught!(#[prost(uint64, optional, tag = "3")] overdue: Option<u64>);
    assert_caught!(#[prost(uint32, optional, tag = "3")] renamed: Option<u32>);
    assert_caught!(
        #[prost(uint32, optional, tag = "3")] overdue: Option<u32>,
        #[prost(string, tag = "5")] added: String
    );
}
