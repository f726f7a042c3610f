//! Reads small text files as people really save them.

use std::io::Read;
use std::path::Path;

use crate::raw_settings::line_at;

/// Far above any settings, password or connector file.
const MAX_BYTES: u64 = 1024 * 1024;

/// The file's text, without a byte-order mark and with `\n` for every line ending.
pub(crate) fn read_file(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    let text = match read {
        Err(error) => Err(error.to_string()),
        Ok(length) if length as u64 > MAX_BYTES => Err("the file is larger than the limit of 1 MiB".to_owned()),
        Ok(_) => decode(&bytes),
    };
    text.map_err(|problem| format!("cannot read {}: {problem}", path.display()))
}

/// Reads UTF-8, or UTF-16 if a byte-order mark says so.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, encoding, is_damaged) = encoding_rs::UTF_8.decode(bytes);
    if text.contains('\0') {
        return Err(
            "the file has NUL characters, like UTF-32 or like UTF-16 without a byte-order mark; save it as UTF-8"
                .to_owned(),
        );
    }
    if is_damaged {
        let line = line_at(text.as_bytes(), text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default());
        return Err(format!("line {line} is not {}; save the file as UTF-8", encoding.name()));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_line_endings_and_utf16_read_like_a_clean_file() {
        for saved in ["a = 'é'\r\nb\r\n", "\u{feff}a = 'é'\nb\n", "a = 'é'\rb\r"] {
            let marked = format!("\u{feff}{saved}");
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = 'é'\nb\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"a\nb = '\xe9'").unwrap_err().contains("line 2"));
    }

    #[test]
    fn utf16_without_a_mark_is_refused_as_that() {
        assert!(decode(b"a\0=\x001\0").unwrap_err().contains("without a byte-order mark"));
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert!(read_file(Path::new("/dev/zero")).unwrap_err().contains("1 MiB"));
    }
}
