//! Request traces: a table with an `object` column and perhaps `time_s`, `client` and `bytes`, or
//! else one key a line.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use csv::{ReaderBuilder, StringRecord, Trim};

use super::{Names, text};

const OBJECT: &[&str] = &["object", "key", "url", "item"];
const TIME: &[&str] = &["time_s", "time", "timestamp"];
const CLIENT: &[&str] = &["client", "node", "host"];
const BYTES: &[&str] = &["bytes", "size"];
const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

/// A title or comments may stand above the header.
const LINES_BEFORE_HEADER: usize = 20;

/// A stray 0 among Unix times would otherwise have decades simulated.
const LONGEST_GAP: Duration = Duration::from_secs(366 * 86_400);

#[derive(Default)]
pub(crate) struct Trace {
    /// In order of time.
    pub requests: Vec<Line>,
    pub clients: Names,
    /// Each object's largest response: a 304 or a broken transfer is shorter than the object.
    pub sizes: Vec<Option<u64>>,
    pub objects: Names,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Line {
    /// Since the first request.
    pub time: Option<Duration>,
    pub client: Option<usize>,
    pub object: usize,
}

struct Columns {
    delimiter: char,
    object: usize,
    time: Option<usize>,
    client: Option<usize>,
    bytes: Option<usize>,
}

impl Columns {
    fn of_header(line: &str) -> Option<Self> {
        DELIMITERS.into_iter().find_map(|delimiter| {
            let titles: Vec<_> = line.split(delimiter).map(title).collect();
            let find = |known: &[&str]| {
                known.iter().find_map(|name| titles.iter().position(|title| title == name))
            };
            let (time, client, bytes) = (find(TIME), find(CLIENT), find(BYTES));
            Some(Self { delimiter, object: find(OBJECT)?, time, client, bytes })
        })
    }
}

/// `"Time (s)"` and `time_s` are one title.
fn title(cell: &str) -> String {
    let words = cell.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}

impl Trace {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let mut trace = Self::default();
        let lines = text.lines().take(LINES_BEFORE_HEADER);
        let headers = lines.filter_map(|line| Some((line, Columns::of_header(line)?)));
        // A comment may be the header, or only speak of it.
        match headers.min_by_key(|(line, _)| line.starts_with('#')) {
            Some((header, columns)) => trace.read_table(text, header, &columns)?,
            None => trace.read_keys(text)?,
        }
        ensure!(!trace.requests.is_empty(), "line 1: there is no request in it");
        trace.requests.sort_by_key(|request| request.time);
        let times = || trace.requests.iter().filter_map(|request| request.time);
        if let Some((before, after)) =
            times().zip(times().skip(1)).find(|&(before, after)| after - before > LONGEST_GAP)
        {
            let (before, after) = (before.as_secs_f64(), after.as_secs_f64());
            bail!(
                "nothing is asked between the times {before} and {after}; is one of them a mistake?"
            );
        }
        let start = trace.requests[0].time.unwrap_or_default();
        for request in &mut trace.requests {
            request.time = request.time.map(|time| time - start);
        }
        Ok(trace)
    }

    fn read_keys(&mut self, text: &str) -> Result<()> {
        for (index, key) in text.lines().map(str::trim).enumerate() {
            if key.is_empty() || key.starts_with('#') {
                continue;
            }
            // A URL may hold a delimiter.
            let before_url = key.split("://").next().unwrap_or(key);
            ensure!(
                !before_url.contains(DELIMITERS) && !key.contains(char::is_whitespace),
                "line {}: several columns need a header, such as time_s,client,object,bytes",
                index + 1
            );
            let object = self.object(key, None);
            self.requests.push(Line { time: None, client: None, object });
        }
        Ok(())
    }

    fn read_table(&mut self, text: &str, header: &str, columns: &Columns) -> Result<()> {
        let start = header.as_ptr().addr() - text.as_ptr().addr();
        let mut reader = ReaderBuilder::new()
            .delimiter(columns.delimiter as u8)
            .flexible(true)
            .trim(Trim::All)
            .from_reader(&text.as_bytes()[start..]);
        let titles = reader.headers()?.clone();
        let mut row = StringRecord::new();
        while reader.read_record(&mut row)? {
            // Logs that were joined together repeat their header.
            if row.iter().all(str::is_empty) || row == titles || row[0].starts_with("# ") {
                continue;
            }
            self.read_row(&row, titles.len(), columns).with_context(|| {
                let at = start + row.position().map_or(0, |it| it.byte() as usize);
                let blank = text[at..].bytes().take_while(|&byte| byte == b'\n').count();
                format!("line {}", text::line_at(text, at + blank))
            })?;
        }
        Ok(())
    }

    fn read_row(&mut self, row: &StringRecord, width: usize, columns: &Columns) -> Result<()> {
        ensure!(row.iter().skip(width).all(str::is_empty), "it has more cells than the header");
        ensure!(!row.as_slice().contains('\n'), "it opens a quote, and does not close it");
        let cell = |column, what| {
            let cell = row.get(column).filter(|cell| !cell.is_empty());
            cell.ok_or_else(|| anyhow!("it has no {what}"))
        };
        let time = columns.time.map(|column| seconds(cell(column, "time")?)).transpose()?;
        let client = columns.client.map(|column| cell(column, "client")).transpose()?;
        let bytes = columns.bytes.and_then(|column| cell(column, "size").ok()).map(bytes);
        let object = self.object(cell(columns.object, "object")?, bytes.transpose()?);
        let client = client.map(|name| self.clients.number(name));
        self.requests.push(Line { time, client, object });
        Ok(())
    }

    fn object(&mut self, name: &str, bytes: Option<u64>) -> usize {
        let object = self.objects.number(name);
        self.sizes.resize(self.objects.list.len(), None);
        self.sizes[object] = self.sizes[object].max(bytes);
        object
    }
}

fn seconds(cell: &str) -> Result<Duration> {
    let seconds = cell.parse().ok().filter(|seconds| (0.0..1e10).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| anyhow!("the time `{cell}` is not a number of seconds, such as 12 or 12.5"))
}

fn bytes(cell: &str) -> Result<u64> {
    // Web servers log a dash for no body. "1.000" could be one byte or a thousand.
    let digits = if cell == "-" { "0" } else { cell.strip_suffix(".0").unwrap_or(cell) };
    digits.parse().ok().filter(|&bytes| bytes < 1 << 40).ok_or_else(|| {
        anyhow!("the size `{cell}` is not a whole number of bytes, without separators")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_read_by_its_titles_and_put_in_order() {
        let text =
            "August\n\nBytes;Object;Time (s);Client\n0;a;12.5;x\n;;;\n900;a;10;y\n-;b;11;x\n";
        let trace = Trace::parse(text).unwrap();
        let line = |millis, client, object| Line {
            time: Some(Duration::from_millis(millis)),
            client: Some(client),
            object,
        };
        assert_eq!(trace.requests, [line(0, 1, 0), line(1000, 0, 1), line(2500, 0, 0)]);
        assert_eq!(trace.sizes, [Some(900), Some(0)]);
    }

    #[test]
    fn a_comment_is_the_header_only_if_there_is_no_other() {
        for text in ["# object, bytes\nobject,bytes\na,9\n", "# object,bytes\na,9\n"] {
            assert_eq!(Trace::parse(text).unwrap().sizes, [Some(9)]);
        }
    }

    #[test]
    fn bare_keys_are_a_trace() {
        let trace = Trace::parse("7\n9\n\n7\n").unwrap();
        assert_eq!(trace.requests.iter().map(|it| it.object).collect::<Vec<_>>(), [0, 1, 0]);
    }

    #[test]
    fn mistakes_get_their_line() {
        let error = |text| format!("{:#}", Trace::parse(text).err().unwrap());
        assert!(error("time,object\n1,a\n\nsoon,b\n").starts_with("line 4: the time `soon`"));
        assert!(error("0,1,2\n").contains("need a header"));
        assert!(error("object,bytes\na,1,024\n").contains("more cells"));
        assert!(error("object,bytes\na,1\n\"b,2\nc,3\n").starts_with("line 3: it opens a quote"));
        assert!(error("12.5,alice,http://x/y,900\n").contains("need a header"));
        assert!(error("time,object\n1700000000,a\n0,b\n").contains("times 0 and 1700000000"));
    }
}
