//! A line chart of scores over time, as SVG.

use ebbdb::Timestamp;

// The plot's place in the picture, which is 820 by 305.
const LEFT: f64 = 85.0;
const WIDTH: f64 = 690.0;
const BOTTOM: f64 = 270.0;
const HEIGHT: f64 = 230.0;
/// The axis of scores has this many steps, of whole hundredths each.
const SCORE_STEPS: u32 = 4;
/// One time in this many gets a label.
const TIME_STEP: usize = 3;

/// One line of the chart.
pub(super) struct Series<'a> {
    pub(super) name: &'a str,
    pub(super) colour: &'a str,
    /// One for each time.
    pub(super) scores: &'a [f64],
}

/// `text` as it is written in HTML or SVG.
pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

pub(super) fn draw(times: &[Timestamp], lines: &[Series<'_>]) -> String {
    let scores = lines.iter().flat_map(|line| line.scores).copied();
    let per_unit = 100.0 / f64::from(SCORE_STEPS);
    let top = (scores.fold(0.01, f64::max) * per_unit).ceil() / per_unit;
    let x = |at: usize| LEFT + WIDTH * at as f64 / (times.len() - 1).max(1) as f64;
    let y = |score: f64| BOTTOM - HEIGHT * score / top;

    let mut svg =
        String::from(r#"<svg viewBox="0 0 820 305" role=img aria-label="NDCG at each cut">"#);
    for step in 0..=SCORE_STEPS {
        let score = top * f64::from(step) / f64::from(SCORE_STEPS);
        svg += &grid_line(score, y(score));
    }
    for (at, time) in times.iter().enumerate().step_by(TIME_STEP) {
        svg += &time_label(*time, x(at));
    }
    let mut legend_x = 50;
    for line in lines {
        let point = |(at, &score): (usize, &f64)| format!("{:.1},{:.1}", x(at), y(score));
        let points: Vec<String> = line.scores.iter().enumerate().map(point).collect();
        svg += &format!(
            r#"<polyline points="{}" fill=none stroke="{}" stroke-width="2.5"/>"#,
            points.join(" "),
            line.colour
        );
        svg += &legend_entry(line, &mut legend_x);
    }
    svg + "</svg>"
}

fn grid_line(score: f64, y: f64) -> String {
    let text_y = y + 4.0;
    let line = format!(r##"<path d="M50 {y:.1}H810" stroke="#e3e7ee"/>"##);
    format!("{line}<text x=42 y={text_y:.1} text-anchor=end>{score:.2}</text>")
}

fn time_label(time: Timestamp, x: f64) -> String {
    let text = time.to_string().replace('T', " ");
    let to_the_minute = text.get(.."2024-03-01 14:30".len()).unwrap_or_default();
    format!("<text x={x:.1} y=294 text-anchor=middle>{to_the_minute}</text>")
}

/// A line's colour and name at `x`, which is then moved past them.
fn legend_entry(line: &Series<'_>, x: &mut usize) -> String {
    const CHARACTER_WIDTH: usize = 7;
    const SWATCH_AND_GAPS: usize = 45;
    let swatch = format!(
        r#"<rect x={x} y=8 width=14 height=14 fill="{}"/>"#,
        line.colour
    );
    let name = format!("<text x={} y=20>{}</text>", *x + 20, escape(line.name));
    *x += SWATCH_AND_GAPS + CHARACTER_WIDTH * line.name.chars().count();
    swatch + &name
}
