//! One changed field, as a person reads it. Pure.

use anstyle::Style;
use similar::{Algorithm, ChangeTag, capture_diff_slices, group_diff_ops};

use crate::cli::output::{DIM, GREEN, RED, YELLOW, line};
use crate::engine::{Change, Operation};
use crate::text::quoted;

/// Longer values go on lines of their own, one above the other.
const LONGEST_INLINE: usize = 100;
const LINES_OF_CONTEXT: usize = 2;

pub fn render(change: &Change) -> String {
    let (style, sign) = match change.operation {
        Operation::Add => (GREEN, '+'),
        Operation::Change | Operation::Resend => (YELLOW, '~'),
        Operation::Remove => (RED, '-'),
    };
    let heading = |detail: &str| line(style, &format!("    {sign} {}{detail}", change.field));
    let (from, to) = (change.from.as_deref(), change.to.as_deref());
    let has_lines = from.iter().chain(&to).any(|text| text.contains('\n'));
    match (from, to) {
        _ if has_lines => heading(":") + &line_by_line(from, to),
        (Some(from), Some(to)) if from.len().max(to.len()) > LONGEST_INLINE => {
            heading(":") + &line_by_line(Some(from), Some(to))
        }
        (Some(from), Some(to)) => heading(&format!(": {} -> {}", quoted(from), quoted(to))),
        (Some(only), None) | (None, Some(only)) => heading(&format!(": {}", quoted(only))),
        (None, None) if change.operation == Operation::Resend => heading(" are sent"),
        (None, None) => heading(""),
    }
}

fn line_by_line(from: Option<&str>, to: Option<&str>) -> String {
    let [from, to] = [from, to].map(|text| Vec::from_iter(text.into_iter().flat_map(|text| text.split('\n'))));
    let hunks = group_diff_ops(capture_diff_slices(Algorithm::Myers, &from, &to), LINES_OF_CONTEXT);
    let render_line = |change: similar::Change<&str>| {
        let (style, sign): (Style, _) = match change.tag() {
            ChangeTag::Equal => (DIM, ' '),
            ChangeTag::Delete => (RED, '-'),
            ChangeTag::Insert => (GREEN, '+'),
        };
        // Space at the end of a line would not show.
        let text = change.value();
        line(style, &format!("        {sign} {}", if text.trim_end() == text { text.into() } else { quoted(text) }))
    };
    let render_hunk = |hunk: &Vec<similar::DiffOp>| {
        String::from_iter(hunk.iter().flat_map(|op| op.iter_changes(&from, &to)).map(render_line))
    };
    if hunks.is_empty() {
        return line(DIM, "          (they differ only in what is hidden)");
    }
    Vec::from_iter(hunks.iter().map(render_hunk)).join(&line(DIM, "          ..."))
}
