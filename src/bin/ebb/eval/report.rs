//! The report of a replay: one HTML file, with no scripts and nothing to fetch.

use super::scores::Entrant;
use crate::output::count;
use ebbdb::Timestamp;

const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;max-width:54rem;margin:2rem auto;padding:0 \
     1rem;color:#1c2430;background:#fff}h2{margin-top:2.2rem;font-size:1.\
     15rem}table{border-collapse:collapse;width:100%}td,th{padding:.3rem \
     .6rem;text-align:right;white-space:nowrap}td:first-child,th:first-child{text-align:\
     left}tr+tr{border-top:1px solid #e3e7ee}td.bar{width:40%}td.bar \
     div{height:.9rem;border-radius:2px}svg{overflow:visible;width:100%;height:auto}svg \
     text{font-size:13px;fill:#4a5568}p.small{color:#4a5568;font-size:.9rem}";
const BASELINE: &str = "#8a94a6";
const COLOURS: [&str; 5] = ["#d9822b", "#1f6feb", "#2a9d6f", "#a553c9", "#c9445a"];

pub(super) struct Summary {
    pub(super) file: String,
    pub(super) events: u64,
    pub(super) items: usize,
    pub(super) limit: usize,
    pub(super) cuts: Vec<Timestamp>,
    pub(super) entrants: Vec<Entrant>,
    pub(super) weights: Vec<(String, f64)>,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

fn bar(share: f64, colour: &str) -> String {
    format!(
        "<td class=bar><div style=\"width:{:.1}%;background:{colour}\"></div>",
        100.0 * share.clamp(0.0, 1.0)
    )
}

impl Summary {
    fn best(&self, baseline: bool) -> Option<&Entrant> {
        self.entrants
            .iter()
            .filter(|entrant| entrant.baseline == baseline)
            .max_by(|a, b| a.ndcg().total_cmp(&b.ndcg()))
    }

    pub(super) fn verdict(&self) -> String {
        let Some((best, baseline)) = self
            .best(false)
            .zip(self.best(true))
            .filter(|(_, baseline)| baseline.ndcg() > 0.0)
        else {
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
            (
                entrant,
                if entrant.baseline {
                    BASELINE
                } else {
                    colours.next().unwrap_or(BASELINE)
                },
            )
        })
    }

    /// NDCG at each cut, for the profiles and the best baseline.
    fn chart(&self) -> String {
        let drawn: Vec<_> = self
            .coloured()
            .filter(|(entrant, _)| {
                !entrant.baseline
                    || self
                        .best(true)
                        .is_some_and(|best| best.name == entrant.name)
            })
            .collect();
        let top = (drawn
            .iter()
            .flat_map(|(entrant, _)| &entrant.by_cut)
            .fold(0.01, |top: f64, &score| top.max(score))
            * 25.0)
            .ceil()
            / 25.0;
        let x = |cut: usize| 85.0 + 690.0 * cut as f64 / (self.cuts.len() - 1).max(1) as f64;
        let y = |score: f64| 270.0 - 230.0 * score / top;
        let mut svg =
            String::from("<svg viewBox=\"0 0 820 305\" role=img aria-label=\"NDCG at each cut\">");
        for score in (0..=4).map(|quarter| top * f64::from(quarter) / 4.0) {
            svg += &format!(
                "<path d=\"M50 {0:.1}H810\" stroke=\"#e3e7ee\"/><text x=42 y={1:.1} \
                 text-anchor=end>{score:.2}</text>",
                y(score),
                y(score) + 4.0
            );
        }
        for (cut, time) in self.cuts.iter().enumerate().step_by(3) {
            svg += &format!(
                "<text x={:.1} y=294 text-anchor=middle>{}</text>",
                x(cut),
                time.to_string()
                    .replace('T', " ")
                    .get(..16)
                    .unwrap_or_default()
            );
        }
        let mut legend = 50;
        for (entrant, colour) in drawn {
            let points: Vec<String> = entrant
                .by_cut
                .iter()
                .enumerate()
                .map(|(cut, &score)| format!("{:.1},{:.1}", x(cut), y(score)))
                .collect();
            svg += &format!(
                "<polyline points=\"{}\" fill=none stroke=\"{colour}\" stroke-width=\"2.5\"/>",
                points.join(" ")
            );
            svg += &format!(
                "<rect x={legend} y=8 width=14 height=14 fill=\"{colour}\"/><text x={} \
                 y=20>{}</text>",
                legend + 20,
                escape(&entrant.name)
            );
            legend += 45 + 7 * entrant.name.chars().count();
        }
        svg + "</svg>"
    }

    pub(super) fn to_html(&self) -> String {
        let top = self
            .entrants
            .iter()
            .map(Entrant::ndcg)
            .fold(f64::MIN_POSITIVE, f64::max);
        let row = |(entrant, colour): (&Entrant, &str)| {
            let figures = format!(
                "<td>{:.4} ± {:.4}<td>{:.1}%<td>{:.1}%",
                entrant.ndcg(),
                entrant.margin(),
                100.0 * entrant.hit_rate(),
                100.0 * entrant.coverage(self.items)
            );
            format!(
                "<tr><td>{}{}{figures}\n",
                escape(&entrant.name),
                bar(entrant.ndcg() / top, colour)
            )
        };
        let heaviest = self
            .weights
            .iter()
            .map(|(_, weight)| weight.abs())
            .fold(f64::MIN_POSITIVE, f64::max);
        let weight = |(name, weight): &(String, f64)| {
            format!(
                "<tr><td>{}{}<td>{weight:.2}\n",
                escape(name),
                bar(
                    weight.abs() / heaviest,
                    if *weight < 0.0 {
                        COLOURS[4]
                    } else {
                        COLOURS[1]
                    }
                )
            )
        };
        let file = escape(&self.file);
        let limit = self.limit;
        let verdict = escape(&self.verdict());
        let rows: String = self.coloured().map(row).collect();
        let weights: String = self.weights.iter().map(weight).collect();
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
<h2>Method</h2><p class=small>The events are replayed in time order. At 50%, 55% and so on to 95% \
             of them, only the earlier ones are known. Each known user
gets {limit} unseen items, which are judged against the known items that are new to that user in \
             the next 5%. NDCG rewards such items more the
higher they are, and is given with its 95% interval. The hit rate is the share of feeds with at \
             least one. Coverage is the share of items shown to anyone.</html>\n",
            count(self.events),
            count(self.items as u64),
            self.chart(),
        )
    }
}
