//! From a file's bytes to text, however an editor saved it.

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.
///
/// What is not valid becomes U+FFFD: harmless in a comment, and refused in a value.
pub(super) fn decode(bytes: &[u8]) -> String {
    // Without a mark, the zero bytes of the first character tell, since that one is ASCII.
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// Makes line ends and spaces the ones TOML knows, and drops marks that nobody can see.
pub(super) fn normalize(text: &str) -> String {
    let text = text.trim_end_matches('\u{1a}');
    let mut clean = String::with_capacity(text.len());
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '\r' if matches!(chars.peek(), Some('\n')) => {}
            '\u{feff}' | '\u{200b}' => {}
            '\r' | '\n' => clean.push('\n'),
            _ if c.is_whitespace() => clean.push(' '),
            _ => clean.push(c),
        }
    }
    clean
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    let chars = char::decode_utf16(units.iter().copied().map(unit));
    collect(chars.map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn collect(chars: impl Iterator<Item = Option<char>>, rest: &[u8]) -> String {
    (chars.chain(rest.first().map(|_| None)))
        .map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}
