//! Reads the files that users write, and says where in them a mistake is.

use std::{fmt::Display, fs::File, io::Read, path::Path};

use encoding_rs_io::DecodeReaderBytesBuilder;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{ConfigError, Value};

const MAX_FILE: u64 = 64 << 20;

/// Reads a text file: UTF-8, or whatever its byte-order mark says.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let failed = |cause: &dyn Display| ConfigError::new(path.display(), cause);
    let file = File::open(path).map_err(|error| failed(&error))?;
    let mut decoder = DecodeReaderBytesBuilder::new();
    let mut bytes = Vec::new();
    let mut reader = decoder.utf8_passthru(true).strip_bom(true).build(file).take(MAX_FILE + 1);
    if reader.read_to_end(&mut bytes).map_err(|error| failed(&error))? as u64 > MAX_FILE {
        return Err(failed(&"the file is larger than 64 MiB"));
    }
    let not_text = |at: usize, bytes: &[u8]| {
        let place = format!("{}:{}", path.display(), line_of(bytes, at));
        ConfigError::new(place, "this is not UTF-8 text; save the file as UTF-8")
    };
    match String::from_utf8(bytes) {
        Ok(text) => {
            text.find('\0').map_or(Ok(()), |at| Err(not_text(at, text.as_bytes()))).map(|()| text)
        }
        Err(error) => Err(not_text(error.utf8_error().valid_up_to(), error.as_bytes())),
    }
}

fn line_of(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// A TOML table whose keys are taken one by one. `_` and `-` in a key mean the same.
pub(crate) struct Table<'a> {
    path: &'a Path,
    text: &'a str,
    start: usize,
    entries: Vec<(Spanned<String>, Spanned<DeValue<'a>>)>,
    /// The keys that have been asked for, to suggest one for a misspelt key.
    known: Vec<String>,
    /// Those that were there, each with its offset.
    taken: Vec<Spanned<String>>,
    overridden: &'a [String],
}

impl<'a> Table<'a> {
    pub(crate) fn parse(path: &'a Path, text: &'a str) -> Result<Self, ConfigError> {
        let root = Self {
            path,
            text,
            start: 0,
            entries: Vec::new(),
            known: Vec::new(),
            taken: Vec::new(),
            overridden: &[],
        };
        match DeTable::parse(text) {
            Ok(table) => Ok(root.child(0, table.into_inner())),
            Err(error) => {
                Err(root.error_at(error.span().map_or(0, |at| at.start), error.message()))
            }
        }
    }

    /// Has the values of these settings checked and then ignored, since flags take precedence.
    pub(crate) fn overridden_by(self, flags: &'a [String]) -> Self {
        Self { overridden: flags, ..self }
    }

    /// The value of the setting `name`, read as its flag would be.
    pub(crate) fn take<T: Value>(&mut self, name: &str) -> Result<Option<T>, ConfigError> {
        Ok(self.take_with(name, T::from_str)?.map(|value| value.in_folder(self.folder())))
    }

    /// Like [`Table::take`], with a parser of the caller's.
    pub(super) fn take_with<T, E: Display>(
        &mut self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, ConfigError> {
        let value = self.remove(name).map(|value| self.read(name, &value, parse)).transpose()?;
        Ok(value.filter(|_| !self.is_overridden(name)))
    }

    /// Like [`Table::take`], for one value or an array of them.
    pub(crate) fn take_list<T: Value>(
        &mut self,
        name: &str,
    ) -> Result<Option<Vec<T>>, ConfigError> {
        let Some(items) = self.remove(name).map(items) else { return Ok(None) };
        let read = |item| Ok(self.read(name, item, T::from_str)?.in_folder(self.folder()));
        let values = items.iter().map(read).collect::<Result<_, ConfigError>>()?;
        Ok(Some(values).filter(|_| !self.is_overridden(name)))
    }

    /// The `[[key]]` tables.
    pub(crate) fn tables(&mut self, key: &str) -> Result<Vec<Self>, ConfigError> {
        let items = self.remove(key).into_iter().flat_map(items);
        let table = |item: Spanned<DeValue<'a>>| match (item.span().start, item.into_inner()) {
            (start, DeValue::Table(table)) => Ok(self.child(start, table)),
            (start, _) => Err(self.error_at(start, format!("expected a [[{key}]] table"))),
        };
        items.map(table).collect()
    }

    /// Fails if a key has not been taken.
    pub(crate) fn finish(&self) -> Result<(), ConfigError> {
        let Some((key, _)) = self.entries.iter().min_by_key(|(key, _)| key.span().start) else {
            return Ok(());
        };
        let name = key.get_ref();
        let scored =
            self.known.iter().map(|known| (strsim::jaro(&name.to_lowercase(), known), known));
        let cause = match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((_, nearest)) if nearest == name => format!("{name:?} is set twice"),
            Some((0.75.., nearest)) => format!("unknown key {name:?}; did you mean {nearest:?}?"),
            _ => format!("unknown key {name:?}"),
        };
        Err(self.error_at(key.span().start, cause))
    }

    /// An error about this table as a whole.
    pub(crate) fn error(&self, cause: impl Display) -> ConfigError {
        self.error_at(self.start, cause)
    }

    /// An error at the line of the key `name`, if that has been taken from this table.
    pub(crate) fn error_about(&self, name: &str, cause: impl Display) -> Option<ConfigError> {
        let key = self.taken.iter().find(|key| *key.get_ref() == normal_form(name))?;
        let is_in_force = !self.is_overridden(&name.replace('-', "_"));
        is_in_force.then(|| self.error_at(key.span().start, cause))
    }

    fn child(&self, start: usize, table: DeTable<'a>) -> Self {
        let normalise = |(key, value): (Spanned<std::borrow::Cow<str>>, _)| {
            (Spanned::new(key.span(), normal_form(key.get_ref())), value)
        };
        Self {
            start,
            entries: table.into_iter().map(normalise).collect(),
            known: Vec::new(),
            taken: Vec::new(),
            overridden: &[],
            ..*self
        }
    }

    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    fn is_overridden(&self, name: &str) -> bool {
        self.overridden.iter().any(|flag| flag == name)
    }

    fn remove(&mut self, name: &str) -> Option<Spanned<DeValue<'a>>> {
        let key = normal_form(name);
        let at = self.entries.iter().position(|(found, _)| *found.get_ref() == key);
        self.known.push(key);
        let (key, value) = self.entries.remove(at?);
        self.taken.push(key);
        Some(value)
    }

    fn read<T, E: Display>(
        &self,
        name: &str,
        value: &Spanned<DeValue>,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<T, ConfigError> {
        let key = normal_form(name);
        let failed = |cause: String| self.error_at(value.span().start, cause);
        let text = match value.get_ref() {
            DeValue::String(text) => text.to_string(),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            other => {
                return Err(failed(format!(
                    "{key} takes one value, not this {}",
                    other.type_str()
                )));
            }
        };
        parse(&text).map_err(|cause| failed(format!("invalid value {text:?} for {key}: {cause}")))
    }

    fn error_at(&self, offset: usize, cause: impl Display) -> ConfigError {
        let line = line_of(self.text.as_bytes(), offset);
        ConfigError::new(format!("{}:{line}", self.path.display()), cause)
    }
}

fn normal_form(key: &str) -> String {
    key.replace('_', "-")
}

/// The items of an array. Any other value stands for an array of itself.
fn items(value: Spanned<DeValue>) -> Vec<Spanned<DeValue>> {
    match value.get_ref() {
        DeValue::Array(items) => items.iter().cloned().collect(),
        _ => vec![value],
    }
}
