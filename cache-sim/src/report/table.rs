//! Tables as text.

/// `cells`, whose first line is the titles, in columns: the first flush left, the rest flush right.
pub fn aligned(cells: &[Vec<String>]) -> String {
    let width = |column: usize| cells.iter().map(|line| line[column].chars().count()).max();
    let line = |line: &Vec<String>| {
        let padded = line.iter().enumerate().map(|(column, cell)| {
            let width = width(column).unwrap_or(0);
            if column == 0 { format!("{cell:<width$}") } else { format!("  {cell:>width$}") }
        });
        padded.collect::<String>() + "\n"
    };
    cells.iter().map(line).collect()
}

/// A table whose first row is its heading.
pub fn markdown(cells: &[Vec<String>]) -> String {
    let mut lines: Vec<_> =
        cells.iter().map(|line| format!("| {} |\n", line.join(" | "))).collect();
    lines.insert(1, format!("|{}\n", "---|".repeat(cells[0].len())));
    lines.concat()
}
