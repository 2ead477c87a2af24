//! Renders the change to one field of a hook for the text report, with a line-by-line diff for long values.

use similar::{Algorithm, ChangeTag, capture_diff_slices, group_diff_ops};

use crate::cli::output::{DIM, GREEN, RED, YELLOW, line};
use crate::engine::{Change, Operation};
use crate::sanitize_text::quoted;

/// If the old or the new value has more bytes than this, the two are printed on separate lines, one above the other.
const LONGEST_INLINE: usize = 100;
const LINES_OF_CONTEXT: usize = 2;

/// Returns the lines that show the change to one field of a hook. The caller must already have hidden any secrets in
/// `change`.
pub fn render(change: &Change) -> String {
    let (style, sign) = match change.operation {
        Operation::Add => (GREEN, '+'),
        Operation::Change | Operation::Resend => (YELLOW, '~'),
        Operation::Remove => (RED, '-'),
    };
    let heading = |detail: &str| line(style, &format!("    {sign} {}{detail}", change.field));
    let from = change.from.as_deref();
    let to = change.to.as_deref();
    let is_multiline = from.iter().chain(&to).any(|text| text.contains('\n'));
    if is_multiline {
        return heading(":") + &line_by_line(from, to);
    }
    match (from, to) {
        (Some(from), Some(to)) if from == to || from.len().max(to.len()) > LONGEST_INLINE => {
            heading(":") + &line_by_line(Some(from), Some(to))
        }
        (Some(from), Some(to)) => heading(&format!(": {} -> {}", quoted(from), quoted(to))),
        (Some(only), None) | (None, Some(only)) => heading(&format!(": {}", quoted(only))),
        (None, None) if change.operation == Operation::Resend => heading(" are sent"),
        (None, None) => heading(""),
    }
}

/// Returns a diff of two values in the style of `diff -u`, with `...` between its hunks.
fn line_by_line(from: Option<&str>, to: Option<&str>) -> String {
    let old_lines = lines_of(from);
    let new_lines = lines_of(to);
    let operations = capture_diff_slices(Algorithm::Myers, &old_lines, &new_lines);
    let hunks = group_diff_ops(operations, LINES_OF_CONTEXT);
    if hunks.is_empty() {
        // Two values that differ can look the same here, because the secrets in both have been masked.
        return line(DIM, "          (they differ only in what is hidden)");
    }
    let render_hunk = |hunk: &Vec<similar::DiffOp>| {
        let changes = hunk.iter().flat_map(|operation| operation.iter_changes(&old_lines, &new_lines));
        String::from_iter(changes.map(render_line))
    };
    Vec::from_iter(hunks.iter().map(render_hunk)).join(&line(DIM, "          ..."))
}

fn lines_of(value: Option<&str>) -> Vec<&str> {
    match value {
        Some(text) => text.split('\n').collect(),
        None => Vec::new(),
    }
}

fn render_line(change: similar::Change<&str>) -> String {
    let (style, sign) = match change.tag() {
        ChangeTag::Equal => (DIM, ' '),
        ChangeTag::Delete => (RED, '-'),
        ChangeTag::Insert => (GREEN, '+'),
    };
    // A line that ends in whitespace is put in quotes, because the whitespace would otherwise be invisible.
    let text = change.value();
    let text = if text.trim_end() == text { text.into() } else { quoted(text) };
    line(style, &format!("        {sign} {text}"))
}
