//! Reads a file line by line, whatever its compression, encoding and line endings.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use encoding_rs_io::DecodeReaderBytesBuilder;

const MAX_LINE: u64 = 1 << 20;

/// Undoes compression and encoding, as the file's first bytes reveal them.
pub(super) fn open(path: &Path) -> io::Result<Lines> {
    let mut file = BufReader::new(File::open(path)?);
    let plain: Box<dyn Read> = match file.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(file)?),
        _ => Box::new(file),
    };
    let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(plain);
    Ok(Lines { text: Box::new(BufReader::new(text)), number: 0, line: Vec::new() })
}

/// A line's number, and what is wrong with it.
pub(super) type Fault = (u64, String);

/// Lines that end in LF, CRLF or CR.
pub(super) struct Lines {
    text: Box<dyn BufRead>,
    pub(super) number: u64,
    line: Vec<u8>,
}

impl Lines {
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>, Fault> {
        self.number += 1;
        self.line.clear();
        match self.read() {
            Ok(_) if self.line.len() as u64 > MAX_LINE => {
                Err((self.number, "the line is longer than 1 MiB".into()))
            }
            Ok(ended) => Ok((ended || !self.line.is_empty()).then_some(&self.line)),
            Err(cause) => Err((self.number, cause.to_string())),
        }
    }

    /// True if the line has an ending.
    fn read(&mut self) -> io::Result<bool> {
        while self.line.len() as u64 <= MAX_LINE {
            let buffer = self.text.fill_buf()?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let len = end.unwrap_or(buffer.len());
            let ending = end.map(|end| buffer[end]);
            self.line.extend_from_slice(&buffer[..len]);
            self.text.consume(len + usize::from(end.is_some()));
            if ending == Some(b'\r') && self.text.fill_buf()?.first() == Some(&b'\n') {
                self.text.consume(1);
            }
            if ending.is_some() || len == 0 {
                return Ok(ending.is_some());
            }
        }
        Ok(false)
    }
}
