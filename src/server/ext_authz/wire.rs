//! Protobuf's wire format, read in place and written in one pass.
//!
//! Building a tree of messages each way cost more than the decision. The field numbers are those
//! of `proto/ext_authz.proto`, and the tests compare with the code that prost makes of it.

use bytes::{Buf, BufMut, Bytes};
use tonic::Status;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;

/// Calls `visit` with the number and the bytes of each string or message in `message`.
/// `None` if that is malformed, or if `visit` says so.
pub fn fields<'a>(
    mut message: &'a [u8],
    mut visit: impl FnMut(u64, &'a [u8]) -> Option<()>,
) -> Option<()> {
    while !message.is_empty() {
        let key = varint(&mut message).filter(|key| key >> 3 != 0)?;
        let length = match key & 7 {
            VARINT => varint(&mut message).map(|_| 0)?,
            FIXED_64 => 8,
            DELIMITED => varint(&mut message)?.try_into().ok()?,
            FIXED_32 => 4,
            _ => return None,
        };
        let value = message.split_off(..length)?;
        if key & 7 == DELIMITED {
            visit(key >> 3, value)?;
        }
    }
    Some(())
}

/// The same for the fields of one number.
pub fn field<'a>(
    message: &'a [u8],
    wanted: u64,
    mut visit: impl FnMut(&'a [u8]) -> Option<()>,
) -> Option<()> {
    fields(message, |number, value| if number == wanted { visit(value) } else { Some(()) })
}

#[inline]
fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return (shift < 63 || byte < 2).then_some(value);
        }
    }
    None
}

/// Field numbers are below 16, so that a key is one byte.
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn number(&mut self, field: u8, value: usize) {
        self.0.push(field << 3 | VARINT as u8);
        self.varint(value);
    }

    pub fn text(&mut self, field: u8, text: &str) {
        self.0.push(field << 3 | DELIMITED as u8);
        self.varint(text.len());
        self.0.extend_from_slice(text.as_bytes());
    }

    pub fn message(&mut self, field: u8, content: impl FnOnce(&mut Self)) {
        self.0.extend_from_slice(&[field << 3 | DELIMITED as u8, 0]);
        let start = self.0.len();
        content(self);
        let end = self.0.len();
        if end - start < 0x80 {
            self.0[start - 1] = (end - start) as u8;
        } else {
            // The length needs more than the byte that was left for it.
            self.varint(end - start);
            let bytes = self.0.len() - end;
            self.0[start - 1] = self.0.remove(end);
            self.0[start..].rotate_right(bytes - 1);
        }
    }

    fn varint(&mut self, mut value: usize) {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
    }
}

/// Has tonic frame the messages, and leave their bytes as they are.
pub struct Undecoded;

impl Codec for Undecoded {
    type Encode = Vec<u8>;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Decoder for Undecoded {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, from: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(from.copy_to_bytes(from.remaining())))
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(0, 0)
    }
}

impl Encoder for Undecoded {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, message: Vec<u8>, to: &mut EncodeBuf<'_>) -> Result<(), Status> {
        to.put_slice(&message);
        Ok(())
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(1024, 0)
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::super::fuzz::proto::{HeaderMap, HeaderValue};
    use super::*;

    #[test]
    fn field_zero_and_a_number_over_64_bits_are_malformed() {
        let number = |last| [&[0x08][..], &[0xff; 9], &[last]].concat();
        let read = [number(1), number(2), vec![0, 0]].map(|bytes| fields(&bytes, |_, _| None));
        assert_eq!(read, [Some(()), None, None]);
    }

    #[test]
    fn lengths_of_every_size_are_written_as_prost_writes_them() {
        for length in (1..300).chain(16_370..16_400).chain([2_097_152]) {
            let value = String::from_iter(('a'..='z').cycle().take(length));
            let mut writer = Writer(Vec::new());
            for _ in 0..2 {
                writer.message(1, |header| header.text(2, &value));
            }
            let header = HeaderValue { value: value.into(), ..HeaderValue::default() };
            assert!(writer.0 == HeaderMap { headers: vec![header; 2] }.encode_to_vec(), "{length}");
        }
    }
}
