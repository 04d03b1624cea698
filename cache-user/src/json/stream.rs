//! JSON that is made as it is written, so that a long list is never in memory whole.

use std::iter::{Fuse, once};

use serde::Serialize;

/// A chunk ends with the value that passes this.
pub(crate) const CHUNK: usize = 16 << 10;

pub(crate) struct JsonStream(Fuse<Box<dyn Iterator<Item = Vec<u8>>>>);

fn text(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("every map has text for keys")
}

impl JsonStream {
    fn new(parts: impl Iterator<Item = Vec<u8>> + 'static) -> Self {
        Self((Box::new(parts) as Box<dyn Iterator<Item = _>>).fuse())
    }

    pub(crate) fn of(value: &impl Serialize) -> Self {
        Self::new(once(text(value)))
    }

    /// `outer`, with `items` in the last of its empty lists.
    pub(crate) fn with_list(
        outer: &impl Serialize,
        items: impl Iterator<Item = Self> + 'static,
    ) -> Self {
        Self::around(text(outer), Box::new(items))
    }

    fn around(mut start: Vec<u8>, items: Box<dyn Iterator<Item = Self>>) -> Self {
        let list = start.windows(2).rposition(|it| it == b"[]").expect("it has an empty list");
        let end = start.split_off(list + 1);
        let items = items.enumerate().flat_map(|(at, it)| once(vec![b','; at.min(1)]).chain(it.0));
        Self::new(once(start).chain(items).chain(once(end)))
    }
}

impl Iterator for JsonStream {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let mut chunk = self.0.next()?;
        while chunk.len() < CHUNK
            && let Some(part) = self.0.next()
        {
            chunk.extend(part);
        }
        Some(chunk)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn lists_of_any_length_nest() {
        for len in [0, 1, 2, 300] {
            let row =
                move |_| JsonStream::with_list(&[0; 0], (0..len).map(|it| JsonStream::of(&it)));
            let stream = JsonStream::with_list(&json!(["[]", [], []]), (0..len).map(row));
            let chunks: Vec<_> = stream.collect();
            assert!(chunks.iter().all(|chunk| chunk.len() < CHUNK + 10));
            let rows = vec![Vec::from_iter(0..len); len];
            assert_eq!(chunks.concat(), text(&json!(["[]", [], rows])));
        }
    }
}
