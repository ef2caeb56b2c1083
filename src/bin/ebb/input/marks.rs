//! The characters that make delimited text harder to read, and whether a file has them.

/// Most large files have none of these, and so need no closer look.
#[derive(Clone, Copy, Default)]
pub(super) struct Marks {
    pub(super) has_quotes: bool,
    pub(super) has_returns: bool,
    pub(super) has_backslashes: bool,
    /// Whether some line has an odd number of quotes, so that a value may go on past its end.
    pub(super) has_open_quotes: bool,
    is_in_quotes: bool,
}

impl Marks {
    /// For an encoding in which these bytes may be parts of other characters.
    pub(super) const ALL: Self = Self {
        has_quotes: true,
        has_returns: true,
        has_backslashes: true,
        has_open_quotes: true,
        is_in_quotes: false,
    };

    pub(super) fn add(&mut self, block: &[u8]) {
        let has_quotes = block.contains(&b'"');
        self.has_quotes |= has_quotes;
        self.has_returns |= block.contains(&b'\r');
        self.has_backslashes |= block.contains(&b'\\');
        if self.has_open_quotes || !(has_quotes || self.is_in_quotes) {
            return;
        }
        for &byte in block {
            self.is_in_quotes ^= byte == b'"';
            self.has_open_quotes |= self.is_in_quotes && matches!(byte, b'\n' | b'\r');
        }
    }
}
