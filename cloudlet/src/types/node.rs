//! The identity of a node.

use std::{fmt, str::FromStr, sync::Arc};

use crate::{ByteSize, ParseError};

/// A node's stable name, which survives restarts and address changes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeName(Arc<str>);

impl NodeName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeName {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Self, ParseError> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if (1..=253).contains(&name.len()) && name.bytes().all(allowed) {
            Ok(Self(name.into()))
        } else {
            Err(ParseError("a node name is 1 to 253 letters, digits, dots, dashes or underscores"))
        }
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A node of the site, as the choice of a home sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The node's name.
    pub name: NodeName,
    /// How much the node can store.
    pub capacity: ByteSize,
}

impl Member {
    /// Describes a node.
    pub fn new(name: NodeName, capacity: ByteSize) -> Self {
        Self { name, capacity }
    }
}
