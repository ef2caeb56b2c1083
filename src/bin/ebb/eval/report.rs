//! The report of a replay: one HTML file, with no scripts and nothing to fetch.

use super::chart::{self, Series, escape};
use super::scores::Entrant;
use crate::args::Protocol;
use crate::output::count;
use ebbdb::Timestamp;

const STYLE: &str = concat!(
    "body{font:16px/1.5 system-ui,sans-serif;max-width:54rem;margin:2rem auto;padding:0 1rem;",
    "color:#1c2430;background:#fff}",
    "h2{margin-top:2.2rem;font-size:1.15rem}",
    "table{border-collapse:collapse;width:100%}",
    "td,th{padding:.3rem .6rem;text-align:right;white-space:nowrap}",
    "td:first-child,th:first-child{text-align:left}",
    "tr+tr{border-top:1px solid #e3e7ee}",
    "td.bar{width:40%}",
    "td.bar div{height:.9rem;border-radius:2px}",
    "svg{overflow:visible;width:100%;height:auto}",
    "svg text{font-size:13px;fill:#4a5568}",
    "p.small{color:#4a5568;font-size:.9rem}",
);
const GREY: &str = "#8a94a6";
const BLUE: &str = "#1f6feb";
const RED: &str = "#c9445a";
/// The colours of the profiles, in turn. Baselines are grey.
const COLOURS: [&str; 5] = ["#d9822b", BLUE, "#2a9d6f", "#a553c9", RED];

/// What a replay found.
pub(super) struct Summary {
    pub(super) file: String,
    pub(super) events: u64,
    pub(super) items: usize,
    pub(super) limit: usize,
    pub(super) protocol: Protocol,
    pub(super) allows_repeats: bool,
    pub(super) cuts: Vec<Timestamp>,
    pub(super) entrants: Vec<Entrant>,
    pub(super) weights: Vec<(String, f64)>,
}

fn bar(share: f64, colour: &str) -> String {
    format!(
        "<td class=bar><div style=\"width:{:.1}%;background:{colour}\"></div>",
        100.0 * share.clamp(0.0, 1.0)
    )
}

fn best<'a>(entrants: impl Iterator<Item = &'a Entrant>) -> Option<&'a Entrant> {
    entrants.max_by(|a, b| a.ndcg().total_cmp(&b.ndcg()))
}

impl Summary {
    fn best_baseline(&self) -> Option<&Entrant> {
        best(self.entrants.iter().filter(|entrant| entrant.is_baseline))
    }

    fn best_profile(&self) -> Option<&Entrant> {
        best(self.entrants.iter().filter(|entrant| !entrant.is_baseline))
    }

    pub(super) fn verdict(&self) -> String {
        let baseline = self
            .best_baseline()
            .filter(|baseline| baseline.ndcg() > 0.0);
        let (Some(best), Some(baseline)) = (self.best_profile(), baseline) else {
            return "No baseline found any of the items.".to_owned();
        };
        let gain = 100.0 * (best.ndcg() / baseline.ndcg() - 1.0);
        let direction = if gain >= 0.0 { "above" } else { "below" };
        let feeds = count(best.feeds);
        format!(
            "{} is {:.1}% {direction} {}, the best baseline in hindsight, over {feeds} feeds.",
            best.name,
            gain.abs(),
            baseline.name
        )
    }

    fn coloured(&self) -> impl Iterator<Item = (&Entrant, &'static str)> {
        let mut colours = COLOURS.into_iter().cycle();
        self.entrants.iter().map(move |entrant| {
            let colour = if entrant.is_baseline {
                None
            } else {
                colours.next()
            };
            (entrant, colour.unwrap_or(GREY))
        })
    }

    /// NDCG at each cut, for the profiles and the best baseline.
    fn chart(&self) -> String {
        let best_baseline = self.best_baseline().map(|best| &best.name);
        let mut lines = Vec::new();
        for (entrant, colour) in self.coloured() {
            if !entrant.is_baseline || best_baseline == Some(&entrant.name) {
                lines.push(Series {
                    name: &entrant.name,
                    colour,
                    scores: &entrant.by_cut,
                });
            }
        }
        chart::draw(&self.cuts, &lines)
    }

    fn profile_rows(&self) -> String {
        let top = self
            .entrants
            .iter()
            .map(Entrant::ndcg)
            .fold(f64::MIN_POSITIVE, f64::max);
        let mut rows = String::new();
        for (entrant, colour) in self.coloured() {
            let name = escape(&entrant.name);
            let ndcg = entrant.ndcg();
            let bar = bar(ndcg / top, colour);
            let margin = entrant.margin();
            let hit_rate = 100.0 * entrant.hit_rate();
            let coverage = 100.0 * entrant.coverage(self.items);
            rows += &format!("<tr><td>{name}{bar}<td>{ndcg:.4} ± {margin:.4}");
            rows += &format!("<td>{hit_rate:.1}%<td>{coverage:.1}%\n");
        }
        rows
    }

    /// The weights for the situation that the protocol judges.
    fn judged_weights(&self) -> Vec<&(String, f64)> {
        let is_judged = |(name, weight): &&(String, f64)| {
            let is_in_play = match name.split_once('.') {
                None => self.protocol == Protocol::Returning,
                Some(("live", _)) => self.protocol == Protocol::NextEvent,
                Some(("repeats", _)) => self.protocol == Protocol::Returning && self.allows_repeats,
                Some(("live_repeats", _)) => {
                    self.protocol == Protocol::NextEvent && self.allows_repeats
                }
                Some((set, _)) => set == "kind",
            };
            is_in_play && *weight != 0.0
        };
        self.weights.iter().filter(is_judged).collect()
    }

    fn method(&self) -> String {
        let limit = self.limit;
        let feeds = match self.protocol {
            Protocol::Returning => format!(
                "At 50%, 55% and so on to 95% of them, only the earlier ones are known. Each known \
                 user gets {limit} items, which are judged against the known items that they like \
                 in the next 5%."
            ),
            Protocol::NextEvent => format!(
                "Those of one moment are shuffled. Just before each of a sample of the second \
                 half, a known user gets {limit} items, which are judged against the known item \
                 that they like next."
            ),
        };
        let repeats = if self.allows_repeats {
            "count too"
        } else {
            "are left out"
        };
        format!(
            "The events are replayed in time order. {feeds} Items that the user has had {repeats}."
        )
    }

    fn weight_rows(&self) -> String {
        let weights = self.judged_weights();
        let sizes = weights.iter().map(|(_, weight)| weight.abs());
        let heaviest = sizes.fold(f64::MIN_POSITIVE, f64::max);
        let mut rows = String::new();
        for (name, weight) in weights {
            let colour = if *weight < 0.0 { RED } else { BLUE };
            let bar = bar(weight.abs() / heaviest, colour);
            rows += &format!("<tr><td>{}{bar}<td>{weight:.2}\n", escape(name));
        }
        rows
    }

    pub(super) fn to_html(&self) -> String {
        let file = escape(&self.file);
        let limit = self.limit;
        let verdict = escape(&self.verdict());
        let rows = self.profile_rows();
        let weights = self.weight_rows();
        let method = self.method();
        format!(
            "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport \
             content=\"width=device-width\"><title>Feed quality: \
             {file}</title><style>{STYLE}</style>
<h1>Feed quality</h1><p>{verdict}<p class=small>{file}: {} events on {} items.
<h2>Each profile</h2><table><tr><th>Profile<th><th>NDCG@{limit}<th>Hit \
             rate<th>Coverage\n{rows}</table>
<h2>NDCG@{limit} through the replay</h2>{}
<h2>What for_you learned</h2><table><tr><th>Feature<th><th>Weight\n{weights}</table>
<p class=small>A feature that the data never varies keeps its starting weight.
<h2>Method</h2><p class=small>{method} NDCG rewards the right items more the
higher they are, and is given with its 95% interval. The hit rate is the share of feeds with at \
             least one. Coverage is the share of items shown to anyone.
Item kNN sums cosine similarities to the user's last 8 items, among items within 5, 20 or 100 \
             places of each other in a user's history.</html>\n",
            count(self.events),
            count(self.items as u64),
            self.chart(),
        )
    }
}
