//! Reads the files that users write, and says where in them a mistake is.

use std::{
    fmt::Display,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    str::FromStr,
};

use encoding_rs_io::DecodeReaderBytesBuilder;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::ConfigError;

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

/// Standard output, a URL, or nothing.
fn is_no_file(path: &Path) -> bool {
    path.to_str().is_some_and(|text| text == "-" || text.is_empty() || text.contains("://"))
}

fn line_of(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// A TOML table whose keys are taken one by one. `_` and `-` in a key mean the same.
pub(super) struct Table<'a> {
    path: &'a Path,
    text: &'a str,
    start: usize,
    entries: Vec<(Spanned<String>, Spanned<DeValue<'a>>)>,
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub(super) fn parse(path: &'a Path, text: &'a str) -> Result<Self, ConfigError> {
        let root = Self { path, text, start: 0, entries: Vec::new(), known: Vec::new() };
        match DeTable::parse(text) {
            Ok(table) => Ok(root.child(0, table.into_inner())),
            Err(error) => {
                Err(root.error_at(error.span().map_or(0, |at| at.start), error.message()))
            }
        }
    }

    /// The value of `key`, read as its flag would be.
    pub(super) fn take<T: FromStr<Err: Display>>(
        &mut self,
        key: &'static str,
    ) -> Result<Option<T>, ConfigError> {
        self.remove(key).map(|value| self.read(key, &value)).transpose()
    }

    /// Checks the value of `key`, and puts it in `setting` unless that is set.
    pub(super) fn fill<T: FromStr<Err: Display>>(
        &mut self,
        key: &'static str,
        setting: &mut Option<T>,
    ) -> Result<(), ConfigError> {
        *setting = setting.take().or(self.take(key)?);
        Ok(())
    }

    /// Like [`Table::fill`]. A relative path starts from the config file's folder.
    pub(super) fn fill_path(
        &mut self,
        key: &'static str,
        setting: &mut Option<PathBuf>,
    ) -> Result<(), ConfigError> {
        let folder = self.path.parent().unwrap_or(Path::new(""));
        *setting = setting.take().or(self
            .take::<PathBuf>(key)?
            .map(|path| if is_no_file(&path) { path } else { folder.join(path) }));
        Ok(())
    }

    /// Like [`Table::fill`], for one value or an array of them.
    pub(super) fn fill_list<T: FromStr<Err: Display>>(
        &mut self,
        key: &'static str,
        setting: &mut Vec<T>,
    ) -> Result<(), ConfigError> {
        let values =
            self.items(key).iter().map(|item| self.read(key, item)).collect::<Result<_, _>>()?;
        if setting.is_empty() {
            *setting = values;
        }
        Ok(())
    }

    /// The `[[key]]` tables.
    pub(super) fn tables(&mut self, key: &'static str) -> Result<Vec<Self>, ConfigError> {
        let items = self.items(key).into_iter();
        let table = |item: Spanned<DeValue<'a>>| match (item.span().start, item.into_inner()) {
            (start, DeValue::Table(table)) => Ok(self.child(start, table)),
            (start, _) => Err(self.error_at(start, format!("expected a [[{key}]] table"))),
        };
        items.map(table).collect()
    }

    /// Fails if a key has not been taken.
    pub(super) fn finish(&self) -> Result<(), ConfigError> {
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
    pub(super) fn error(&self, cause: impl Display) -> ConfigError {
        self.error_at(self.start, cause)
    }

    fn child(&self, start: usize, table: DeTable<'a>) -> Self {
        let normalise = |(key, value): (Spanned<std::borrow::Cow<str>>, _)| {
            (Spanned::new(key.span(), key.get_ref().replace('_', "-")), value)
        };
        Self {
            start,
            entries: table.into_iter().map(normalise).collect(),
            known: Vec::new(),
            ..*self
        }
    }

    fn remove(&mut self, key: &'static str) -> Option<Spanned<DeValue<'a>>> {
        self.known.push(key);
        let at = self.entries.iter().position(|(name, _)| name.get_ref() == key)?;
        Some(self.entries.remove(at).1)
    }

    fn items(&mut self, key: &'static str) -> Vec<Spanned<DeValue<'a>>> {
        let Some(value) = self.remove(key) else { return Vec::new() };
        match value.get_ref() {
            DeValue::Array(items) => items.iter().cloned().collect(),
            _ => vec![value],
        }
    }

    fn read<T: FromStr<Err: Display>>(
        &self,
        key: &str,
        value: &Spanned<DeValue>,
    ) -> Result<T, ConfigError> {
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
        text.parse().map_err(|cause| failed(format!("invalid value {text:?} for {key}: {cause}")))
    }

    fn error_at(&self, offset: usize, cause: impl Display) -> ConfigError {
        let line = line_of(self.text.as_bytes(), offset);
        ConfigError::new(format!("{}:{line}", self.path.display()), cause)
    }
}
