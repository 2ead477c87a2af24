//! This file tells generated text, such as a token, from the words and names that people write. It is a heuristic,
//! which goes by how much of a text reads as words.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::Regex;

/// A text shorter than this is too short to be judged by its letters alone.
const SHORTEST_JUMBLE: usize = 20;
/// A piece of a name that is no longer than this, such as `k8s` or `QA`, may be an abbreviation.
const LONGEST_ABBREVIATION: usize = 4;
const SHORT_WORDS: [&str; 12] = ["an", "at", "by", "go", "in", "is", "it", "my", "of", "on", "or", "to"];

/// For each letter from `a` to `z`, these are the letters that often follow it in English words about software. They
/// make up 290 of the 676 pairs, so more than half of the pairs in random letters are not among them.
#[rustfmt::skip]
const COMMON_SUCCESSORS: [&str; 26] = [
    "bcdfgiklmnprstuvwxy", "aeilorsu", "acehiklorstuy", "adeilmorsuy", "abcdefgilmnopqrstvwxy", "aefilorstuy",
    "aeghilnorsu", "aeiortuy", "abcdefgklmnoprstvxz", "e", "eisu", "adefilopstuvy", "abeimopsu", "acdefgiklmnopstuvy",
    "abcdfgiklmnoprstuvw", "aehiloprstuy", "u", "abcdefgiklmnoprstuvy", "acefhiklmopstuy", "acdehiloprstuwy",
    "abcdefgilmnoprst", "aeio", "aehinors", "ceipt", "einops", "aei",
];

/// This pattern finds the parts of a name in CamelCase.
static CAMEL_CASE_PART: LazyLock<Regex> = LazyLock::new(|| Regex::new("[A-Z]?[a-z]+").expect("a valid regex"));

/// Tells whether a text looks randomly generated, as a whole or in a part.
pub fn looks_random(text: &str) -> bool {
    is_jumble(text) || runs(text).any(|run| is_jumble(run) || is_random_run(run))
}

/// Tells whether a part of a sentence looks randomly generated. Unlike [`looks_random`], it lets words with a number
/// pass, such as `NightlyBuild2024`, because people name things so.
pub fn looks_random_in_prose(text: &str) -> bool {
    let is_words_with_number = |run: &str| letters_in_words(run) >= 10 && share_in_words(run) >= 0.75;
    is_jumble(text) || runs(text).any(|run| is_jumble(run) || (is_random_run(run) && !is_words_with_number(run)))
}

/// Tells whether a text is plain words, as `develop`, `Shop Build` and `release-v2` are, and `hunter2` is not.
pub fn is_plain_words(text: &str) -> bool {
    let is_number = |run: &str| run.trim_start_matches('v').bytes().all(|byte| byte.is_ascii_digit());
    let is_plain = |run: &str| {
        let is_abbreviation = run.len() <= LONGEST_ABBREVIATION && !has_both_cases(run);
        is_abbreviation
            || is_number(run)
            || is_word(run) && !has_both_cases(&run[1..])
            || letters_in_words(run) == run.len()
    };
    let has_word = !text.is_ascii() || runs(text).any(|run| run.bytes().all(|byte| byte.is_ascii_alphabetic()));
    let has_symbol = text.contains(|character: char| character.is_ascii_punctuation() && !"-_./".contains(character));
    has_word && !has_symbol && runs(text).all(is_plain)
}

/// Returns the unbroken runs of ASCII letters and digits in a text.
fn runs(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character: char| !character.is_ascii_alphanumeric()).filter(|run| !run.is_empty())
}

/// Tells whether a long text mixes its kinds of characters as names do not, even in CamelCase.
fn is_jumble(text: &str) -> bool {
    if text.len() < SHORTEST_JUMBLE {
        return false;
    }
    let pairs = text.as_bytes().windows(2).filter(|pair| pair.iter().all(u8::is_ascii_alphanumeric));
    let changes = pairs.filter(|pair| pair[0].is_ascii_lowercase() != pair[1].is_ascii_lowercase()).count();
    let changes_often = changes * 3 >= text.len();
    if !has_both_cases(text) {
        return changes_often;
    }
    let least_share_of_a_name = if changes_often { 0.75 } else { 0.4 };
    share_in_words(text) < least_share_of_a_name
}

/// Tells whether an unbroken run looks random. It does if it mixes letters with digits over at least 16 characters.
/// From 20 characters, digits alone do too, and so do upper-case letters, and lower-case letters that form no words.
fn is_random_run(run: &str) -> bool {
    let has_digit = has(run, u8::is_ascii_digit);
    if has_digit && has(run, u8::is_ascii_alphabetic) {
        return run.len() >= 16;
    }
    if run.len() < SHORTEST_JUMBLE || has_both_cases(run) {
        return false;
    }
    // There are only so many different pairs, so no more are asked of a very long run than of 100 letters.
    !has(run, u8::is_ascii_lowercase) || rare_pairs(run) * 5 > run.len().min(100)
}

/// Returns the share of a text's letters that are in words, from 0 to 1. Abbreviations between separators do not count
/// either way.
fn share_in_words(text: &str) -> f64 {
    let is_abbreviation = |run: &str| run.len() <= LONGEST_ABBREVIATION && !has_both_cases(run) && !is_word(run);
    let mut letters = 0;
    let mut in_words = 0;
    for run in runs(text).filter(|run| !is_abbreviation(run)) {
        letters += run.bytes().filter(u8::is_ascii_alphabetic).count();
        in_words += letters_in_words(run);
    }
    if letters == 0 { 1.0 } else { in_words as f64 / letters as f64 }
}

fn letters_in_words(run: &str) -> usize {
    if !has(run, u8::is_ascii_lowercase) && is_word(run) {
        return run.len();
    }
    CAMEL_CASE_PART.find_iter(run).map(|part| part.as_str()).filter(|part| is_word(part)).map(str::len).sum()
}

/// Tells whether a text is made of ASCII letters that could be a word, whatever their case.
fn is_word(text: &str) -> bool {
    let word = text.to_ascii_lowercase();
    if word.len() < 3 {
        return SHORT_WORDS.contains(&word.as_str());
    }
    let has_vowel = word.contains(['a', 'e', 'i', 'o', 'u', 'y']);
    word.bytes().all(|byte| byte.is_ascii_lowercase()) && has_vowel && rare_pairs(&word) * 4 < word.len()
}

/// Counts the different pairs of adjacent lower-case letters in a text that are rare in words.
fn rare_pairs(text: &str) -> usize {
    let pairs = text.as_bytes().windows(2).filter(|pair| pair.iter().all(u8::is_ascii_lowercase));
    let is_common = |pair: &[u8]| COMMON_SUCCESSORS[usize::from(pair[0] - b'a')].as_bytes().contains(&pair[1]);
    BTreeSet::from_iter(pairs.filter(|pair| !is_common(pair))).len()
}

fn has(text: &str, class: fn(&u8) -> bool) -> bool {
    text.as_bytes().iter().any(class)
}

fn has_both_cases(text: &str) -> bool {
    has(text, u8::is_ascii_lowercase) && has(text, u8::is_ascii_uppercase)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_most_one_generated_value_in_a_hundred_is_missed() {
        const SAMPLES: usize = 3000;
        let lower = String::from_iter('a'..='z');
        let letters = lower.clone() + &lower.to_uppercase();
        let mut random = fastrand::Rng::with_seed(1);
        for alphabet in [
            format!("{letters}0123456789-_"),
            format!("{letters}0123456789"),
            format!("{lower}234567"),
            "0123456789abcdef".into(),
            letters,
            lower,
        ] {
            for length in [20, 21, 24, 32, 64] {
                let mut generate = || {
                    String::from_iter(
                        (0..length).filter_map(|_| random.choice(alphabet.as_bytes())).map(|byte| char::from(*byte)),
                    )
                };
                let missed = (0..SAMPLES).filter(|_| !looks_random(&generate())).count();
                assert!(missed * 100 <= SAMPLES, "{missed} of length {length} from {alphabet}");
            }
        }
    }

    #[test]
    fn plain_words_are_told_from_passwords() {
        for words in
            ["develop", "deploys", "PROD", "Shop Build", "shopBuild", "release-v2", "k8s/staging", "jenkins", "배포"]
        {
            assert!(is_plain_words(words), "{words}");
        }
        for password in ["s3cr3t", "hunter2", "pa55-w0rd", "123456", "open!sesame", "xkqzjw", "IgKpaQnArl"] {
            assert!(!is_plain_words(password), "{password}");
        }
    }

    #[test]
    fn names_stay_readable() {
        for name in [
            "NightlyIntegrationBuild",
            "payment-gateway-v2-production",
            "continuousintegrationserver",
            "MyAppDevToProdSyncJob",
            "XMLHttpRequestBuilder",
            "AWS-ECS-Deploy-Prod-EU",
            "DEPLOY_PROD_eu-west-1",
            "iOS_App_CI_CD_Pipeline",
            "acme-shop-CI-k8s-prd-gw",
            "Bestellverwaltung-Zahlungsdienst",
        ] {
            assert!(!looks_random(name), "{name}");
        }
    }
}
