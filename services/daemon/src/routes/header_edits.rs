//! The headers that a route sets or removes, on the way to its origin or on the way back.

use std::{
    path::{Path, PathBuf},
    str::FromStr,
};

use cloudlet_core::HeaderGlob;
use cloudlet_http::{
    SPELLING, is_hop_by_hop,
    validators::{CONDITIONS, ORIGIN_CONDITIONS},
};
use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::{
    net::spelling,
    settings::{Value, read_text},
};

const MAX_VALUE: usize = 16 * 1024;

/// `Name: value`
#[derive(Clone, Debug)]
pub(crate) struct HeaderLine {
    name: HeaderName,
    spelt: String,
    value: HeaderValue,
}

/// `Name: file`, for a value that is a secret.
#[derive(Clone, Debug)]
pub(crate) struct HeaderFile {
    line: HeaderLine,
    pub(super) path: PathBuf,
}

/// The names of headers to remove.
#[derive(Clone, Debug)]
pub(crate) struct Unwanted(HeaderGlob);

impl Value for HeaderGlob {}
impl Value for Unwanted {}

impl Value for HeaderLine {
    const SEPARATOR: Option<char> = None;
}

impl Value for HeaderFile {
    const SEPARATOR: Option<char> = None;

    fn in_folder(self, folder: &Path) -> Self {
        Self { path: folder.join(self.path), ..self }
    }
}

impl FromStr for HeaderLine {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected a header such as \"X-Site: campus\"";
        let (spelt, value) = text.split_once(':').ok_or(EXPECTED)?;
        let spelt = spelt.trim_matches(' ');
        let name = HeaderName::try_from(spelt).map_err(|_| EXPECTED)?;
        refuse_if_reserved(&name)?;
        Ok(Self {
            name,
            spelt: spelt.into(),
            value: parse_value(value.trim_matches([' ', '\t', '\u{a0}']))?,
        })
    }
}

impl FromStr for HeaderFile {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':').map(|(_, path)| path.trim()) {
            None | Some("") => {
                Err("expected a name and a file, such as \"X-Api-Key: key.txt\"".into())
            }
            Some(path) => Ok(Self { line: text.parse()?, path: path.into() }),
        }
    }
}

impl FromStr for Unwanted {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let glob: HeaderGlob = text.parse::<HeaderGlob>().map_err(|cause| cause.to_string())?;
        match HeaderName::try_from(text.trim()) {
            Ok(name)
                if describes_the_body(&name) || is_the_nodes_own(&name) || name == header::HOST =>
            {
                Err(format!("a node cannot do without {name}"))
            }
            _ => Ok(Self(glob)),
        }
    }
}

fn parse_value(text: &str) -> Result<HeaderValue, &'static str> {
    if text.len() > MAX_VALUE {
        return Err("a header's value is at most 16 KiB");
    }
    HeaderValue::from_bytes(text.as_bytes())
        .map_err(|_| "a header's value has no line break or other control character")
}

fn refuse_if_reserved(name: &HeaderName) -> Result<(), String> {
    let is_condition = CONDITIONS.contains(name) || ORIGIN_CONDITIONS.contains(name);
    if describes_the_body(name) || is_hop_by_hop(name) || is_condition || name == header::EXPECT {
        return Err(format!("{name} cannot be set, since it must follow from each message"));
    }
    if is_the_nodes_own(name) {
        return Err(format!("{name} cannot be set, since nodes write it for each other"));
    }
    Ok(())
}

/// These keep a copy from those who must not have it, or a request from going round in circles.
fn is_the_nodes_own(name: &HeaderName) -> bool {
    name == "cdn-loop" || name.as_str().starts_with("cloudlet-") && name != "cloudlet-source"
}

fn describes_the_body(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-length" | "content-range" | "content-encoding")
}

impl HeaderFile {
    fn read(&self) -> Result<HeaderLine, String> {
        let text = read_text(&self.path).map_err(|error| error.to_string())?;
        let failed = |cause| format!("{}: {cause}", self.path.display());
        let mut value = parse_value(text.trim()).map_err(failed)?;
        if value.is_empty() {
            return Err(failed("the file is empty"));
        }
        value.set_sensitive(true);
        Ok(HeaderLine { value, ..self.line.clone() })
    }
}

/// The edits in one direction.
#[derive(Debug)]
pub(crate) struct HeaderEdits {
    unwanted: Vec<Unwanted>,
    set: HeaderMap,
    /// The same text for edits that set the same. A secret is known by its file, so that it can be
    /// changed without emptying the cache, and nothing is derived from it.
    pub(super) identity: Vec<u8>,
}

impl HeaderEdits {
    /// Reads the `files`, which alone can fail.
    pub(super) fn new(
        lines: &[HeaderLine],
        files: &[HeaderFile],
        unwanted: &[Unwanted],
    ) -> Result<Self, String> {
        let secrets = files.iter().map(HeaderFile::read).collect::<Result<Vec<_>, _>>()?;
        let mut set = HeaderMap::new();
        for HeaderLine { name, spelt, value } in lines.iter().cloned().chain(secrets) {
            set.try_append(name, value).map_err(|_| "there are too many headers")?;
            if let Some(Ok(spelt)) =
                (!spelling::is_title_case(spelt.as_bytes())).then(|| spelt.parse())
            {
                set.append(SPELLING, spelt);
            }
        }
        let as_written = lines.iter().map(|line| (line, ": "));
        let as_written = as_written.chain(files.iter().map(|file| (&file.line, "< ")));
        let identity = as_written.flat_map(|(line, mark)| {
            [line.name.as_ref(), mark.as_bytes(), line.value.as_bytes(), b"\n"].concat()
        });
        Ok(Self { unwanted: unwanted.into(), set, identity: identity.collect() })
    }

    pub(crate) fn value_of(&self, name: impl header::AsHeaderName) -> Option<&HeaderValue> {
        self.set.get(name)
    }

    pub(super) fn lines_of(&self, name: HeaderName) -> usize {
        self.set.get_all(name).iter().count()
    }

    pub(crate) fn sets_any(&self) -> bool {
        !self.set.is_empty()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.unwanted.is_empty() && self.set.is_empty()
    }

    /// Whether the header `name` is removed, for good or to be set anew.
    pub(crate) fn removes(&self, name: &HeaderName) -> bool {
        let is_unwanted = || self.unwanted.iter().any(|Unwanted(glob)| glob.matches(name));
        (self.set.contains_key(name) || is_unwanted())
            && !(is_the_nodes_own(name) || describes_the_body(name))
    }

    pub(crate) fn set_in(&self, headers: &mut HeaderMap) {
        for name in self.set.keys().filter(|&name| name != SPELLING) {
            headers.remove(name);
        }
        for (name, value) in &self.set {
            headers.append(name, value.clone());
        }
    }
}
