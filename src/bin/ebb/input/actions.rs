//! The words that logs have for what users do, and which way each of them leans.

use super::columns::{is_among, squash, words};
use ebbdb::Polarity;

/// Each is a word, or several run together.
const POSITIVE: &str = "\
    view pageview pv click tap visit open read like love favorite favourite fav upvote \
    thumbsup thumbup star rate comment reply share repost retweet save bookmark wishlist \
    complete play listen watch stream download install buy purchase order checkout transaction \
    cart addtocart basket follow subscribe pin vote";
const NEGATIVE: &str = "\
    dislike downvote thumbsdown thumbdown votedown swipeleft skip hide hidden mute dismiss \
    reject decline ignore hate spam abandon bounce complaint negative nope notinterested \
    uninterested refund chargeback cancel cancellation remove removal delete removefromcart";
/// These are negative unless they are what is looked at, as in `report_view`.
const NEGATIVE_ALONE: &str = "report flag block return";
/// These are negative only as a whole name.
const NEGATIVE_NAMES: &str = "down left pass no false hid trash ban angry optout";
const LOOKS: &str = "view pageview visit click open read download";
const NEUTRAL: &str = "impression imp exposure expose shown display serve";

/// The names of the polarities, in arguments and in messages.
pub(crate) const POLARITIES: [(&str, Polarity); 3] = [
    ("positive", Polarity::Positive),
    ("negative", Polarity::Negative),
    ("neutral", Polarity::Neutral),
];

/// Whether `word` is one of `list`, or that with an ending such as -s or -ed.
fn is_form_of(list: &str, word: &str) -> bool {
    list.split(' ').any(|stem| {
        let Some(ending) = word.strip_prefix(stem) else {
            return false;
        };
        // As in "skipped".
        let undoubled = ending.strip_prefix(&stem[stem.len() - 1..]);
        is_among(" s es ed", ending)
            || (ending == "d" && stem.ends_with('e'))
            || undoubled == Some("ed")
    })
}

/// Which way a kind of this name leans, if it has a word that is known.
pub(crate) fn leaning(name: &str) -> Option<Polarity> {
    let mut words = words(name);
    words.push(squash(name));
    let has = |list: &str| words.iter().any(|word| is_form_of(list, word));
    let is_negative_name = is_among(NEGATIVE_NAMES, &squash(name))
        || name.parse().is_ok_and(|number: f64| number < 0.0);
    let undoes = |word: &String| {
        is_among("not undo", word)
            || word
                .strip_prefix("un")
                .is_some_and(|rest| is_form_of(POSITIVE, rest))
    };
    if is_negative_name
        || has(NEGATIVE)
        || words.iter().any(undoes)
        || (has(NEGATIVE_ALONE) && !has(LOOKS))
    {
        Some(Polarity::Negative)
    } else if has(POSITIVE) {
        Some(Polarity::Positive)
    } else {
        has(NEUTRAL).then_some(Polarity::Neutral)
    }
}
