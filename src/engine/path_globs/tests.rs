use globset::GlobBuilder;
use proptest::prelude::*;

use super::*;

#[test]
fn a_glob_covers_whole_segments_in_any_case() {
    let globs = Globs::new(&["acme/team-a/**".into(), "acme/tools/*".into()]).unwrap();
    struct Case {
        path: &'static str,
        matches: bool,
        could_match_within: bool,
    }
    for Case { path, matches, could_match_within } in [
        Case { path: "ACME/Team-A/shop", matches: true, could_match_within: true },
        Case { path: "acme/team-a/deep/shop", matches: true, could_match_within: true },
        Case { path: "acme/team-a", matches: false, could_match_within: true },
        Case { path: "acme", matches: false, could_match_within: true },
        Case { path: "acme/team-ab/shop", matches: false, could_match_within: false },
        Case { path: "acme/tools/deep/er", matches: false, could_match_within: false },
        Case { path: "other/acme/team-a/shop", matches: false, could_match_within: false },
    ] {
        assert_eq!(globs.matches(path), matches, "{path}");
        assert_eq!(globs.could_match_within(path), could_match_within, "{path}");
    }
}

/// Returns what `globset` says of a path, or `None` if it refuses the glob.
fn by_globset(pattern: &str, path: &str) -> Option<bool> {
    let glob = GlobBuilder::new(pattern).case_insensitive(true).literal_separator(true).build().ok()?;
    Some(glob.compile_matcher().is_match(path))
}

fn text(pieces: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(pieces), 0..=most).prop_map(|pieces| pieces.concat())
}

/// Makes globs that are mostly valid, with a few characters that are special in some places.
fn glob() -> impl Strategy<Value = String> {
    let pieces = &["a", "a", "B", "/", "/", "*", "**", "**/", "/**", "?", "é", "\\/", "\\,", "\\{", ",", "-"];
    let class =
        text(&["a", "B", "Z", "-", "-", "/", "!", "^", "]", "é", "ü", "."], 4).prop_map(|inner| format!("[{inner}]"));
    let leaf = prop_oneof![12 => text(pieces, 3), 3 => class, 1 => text(&["{", "}", "[", "]", "\\"], 1)];
    leaf.prop_recursive(3, 12, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 1..4).prop_map(|parts| parts.concat()),
            prop::collection::vec(inner, 0..5).prop_map(|parts| format!("{{{}}}", parts.join(","))),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, ..ProptestConfig::default() })]

    #[test]
    fn a_glob_means_what_it_means_to_globset(
        pattern in glob(),
        paths in prop::collection::vec(text(&["a", "A", "b", "/", "/", "é", ",", "-", "z"], 5), 8),
    ) {
        let globs = Globs::new(std::slice::from_ref(&pattern));
        prop_assert_eq!(globs.is_ok(), by_globset(&pattern, "").is_some());
        let Ok(globs) = globs else { return Ok(()) };
        let long = [format!("{}/{}", "a".repeat(125), paths[0]), format!("{}{}", paths[1], "a/b".repeat(70))];
        for path in paths.iter().chain(&long) {
            let matches = by_globset(&pattern, path) == Some(true);
            prop_assert_eq!(globs.matches(path), matches, "{}", path);
            let mut cuts = pattern.match_indices('/').map(|(end, _)| &pattern[..end]);
            let within = matches || cuts.any(|cut| by_globset(cut, path) == Some(true));
            prop_assert_eq!(globs.could_match_within(path), within, "within {}", path);
        }
    }
}

#[test]
fn the_longest_globs_take_a_few_bytes_for_each_character() {
    let deepest = format!("{}a{}", "{".repeat(100), "}".repeat(100));
    let staircase = format!("{{{}}}", Vec::from_iter((1..43).map(|length| "a".repeat(length))).join(","));
    let repeated = ["a/", "*a", "**/a/", "{a,b}", "{*,a}", "[!a-z]", "?", "😀", "[A-😀]", &deepest, &staircase];
    for piece in repeated {
        let pattern = piece.repeat(1024 / piece.chars().count());
        let globs = Globs::new(&[pattern]).unwrap();
        assert!(!globs.matches("acme/shop"), "{piece}");
        assert!(globs.0[0].program().size() <= 10 * 1024, "{piece}");
    }
    let slashes = Globs::new(&["a/".repeat(511) + "a"]).unwrap();
    assert!(slashes.matches(&("a/".repeat(511) + "A")) && slashes.could_match_within("a/a/a"));
    assert!(Globs::new(&["{".repeat(1024)]).unwrap_err().message.contains("too many nested"));
}
