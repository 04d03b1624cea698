//! ns-2 movement files, as `setdest` and BonnMotion write them.

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::mobility::Track;
use crate::scenario::Point;

const MAX_NODES: usize = 5000;

#[derive(Clone, Default)]
struct Orders {
    x: Option<f64>,
    y: Option<f64>,
    /// When to set off, where for, and how fast.
    moves: Vec<(f64, Point, f64)>,
    /// The first line that names the node.
    line: Option<usize>,
}

pub(crate) fn parse(text: &str) -> Result<Vec<Track>> {
    let mut nodes = Vec::new();
    for (index, line) in text.lines().enumerate() {
        read_line(line, index + 1, &mut nodes).with_context(|| format!("line {}", index + 1))?;
    }
    ensure!(nodes.len() >= 2, "line 1: it places fewer than two nodes");
    let track = |(node, mut orders): (usize, Orders)| {
        let Some((x, y)) = orders.x.zip(orders.y) else {
            bail!("line {}: node {node} has no `set X_` and `set Y_`", orders.line.unwrap_or(1));
        };
        let mut track = Track::still(Point { x, y });
        orders.moves.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (time, to, speed) in orders.moves {
            track.head_for(time, to, speed);
        }
        Ok(track)
    };
    nodes.into_iter().enumerate().map(track).collect()
}

fn read_line(line: &str, number: usize, nodes: &mut Vec<Orders>) -> Result<()> {
    let code = line.split('#').next().unwrap_or_default();
    let apart = |c: char| c.is_whitespace() || matches!(c, '"' | '“' | '”' | ';' | '{' | '}');
    let words: Vec<_> = code.split(apart).filter(|word| !word.is_empty()).collect();
    match words[..] {
        // `god_` is ns-2's record of shortest paths.
        [] | ["$god_", ..] | ["set", "god_", ..] | ["$ns_", "at", _, "$god_", ..] => {}
        [_, "set", "Z_", _] => {}
        [node, "set", "X_", x] => orders(node, number, nodes)?.x = Some(real(x)?),
        [node, "set", "Y_", y] => orders(node, number, nodes)?.y = Some(real(y)?),
        ["$ns_", "at", time, node, "setdest", x, y, speed] => {
            let (time, speed) = (real(time)?, real(speed)?);
            ensure!(time >= 0.0 && speed >= 0.0, "a time or a speed is negative");
            let to = Point { x: real(x)?, y: real(y)? };
            orders(node, number, nodes)?.moves.push((time, to, speed));
        }
        _ => bail!(
            "expected `$node_(N) set X_ METRES` or `$ns_ at TIME \"$node_(N) setdest X Y SPEED\"`"
        ),
    }
    Ok(())
}

fn orders<'a>(word: &str, line: usize, nodes: &'a mut Vec<Orders>) -> Result<&'a mut Orders> {
    let digits = word.strip_prefix("$node_(").and_then(|rest| rest.strip_suffix(')'));
    let node = digits.and_then(|it| it.parse().ok()).filter(|&node: &usize| node < MAX_NODES);
    let node =
        node.ok_or_else(|| anyhow!("`{word}` is not `$node_(N)` with N below {MAX_NODES}"))?;
    nodes.resize(nodes.len().max(node + 1), Orders::default());
    nodes[node].line.get_or_insert(line);
    Ok(&mut nodes[node])
}

fn real(word: &str) -> Result<f64> {
    let number = word.parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| anyhow!("`{word}` is not a number, such as 12 or 12.5"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_destination_cuts_a_move_short() {
        let text = "# two nodes\n$node_(0) set X_ 0\n$node_(0) set Y_ 0\n$node_(0) set Z_ 0\n\
            $node_(1) set X_ 5\n$node_(1) set Y_ 5\n$god_ set-dist 0 1 1\n\
            $ns_ at 20 \"$node_(0) setdest 20 30 3\"\n$ns_ at 10 \"$node_(0) setdest 100 0 2\"\n";
        let tracks = parse(text).unwrap();
        let path = [5.0, 15.0, 25.0, 99.0].map(|time| tracks[0].at(time)).map(|it| (it.x, it.y));
        assert_eq!(path, [(0.0, 0.0), (10.0, 0.0), (20.0, 15.0), (20.0, 30.0)]);
    }

    #[test]
    fn mistakes_get_their_line() {
        let error = |text| format!("{:#}", parse(text).err().unwrap());
        assert!(error("\n$node_(0) set X_ 1,5").starts_with("line 2: `1,5` is not a number"));
        assert!(error("$node_(0) set X_ 1\n$node_(1) set X_ 1").contains("node 0 has no"));
    }
}
