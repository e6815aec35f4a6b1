//! Line and bar charts as SVG that stands alone or within the page.
//!
//! The colours are from Okabe and Ito's set for colour-blind readers, and nothing rests on them
//! alone: each series has a marker of its own, and each bar its name.

use maud::{Markup, PreEscaped, html};

use crate::{Level, Model};

pub(super) const WIDTH: f64 = 560.0;
pub(super) const MARGIN: f64 = 16.0;
/// Where the drawing starts, below the titles.
pub(super) const TOP: f64 = 62.0;
const STYLE: &str = include_str!("chart.css");
const MARKERS: [&str; 5] = [
    "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "m-3.5-3.5h7v7h-7z",
    "m0-4.5l4.5 8h-9z",
    "m0-5l5 5l-5 5l-5-5z",
    "m0 4.5l4.5-8h-9z",
];

/// A colour with its marker. A hollow one is dashed too.
#[derive(Clone, Copy)]
pub(super) struct Pen {
    pub colour: usize,
    pub is_hollow: bool,
}

impl Pen {
    pub const GREY: Self = Self { colour: 4, is_hollow: false };

    pub fn class(self) -> String {
        format!("c{}{}", self.colour % MARKERS.len(), if self.is_hollow { " hollow" } else { "" })
    }

    fn marker(self, x: f64, y: f64) -> String {
        format!("M{x:.1} {y:.1}{}", MARKERS[self.colour % MARKERS.len()])
    }
}

impl From<Model> for Pen {
    fn from(model: Model) -> Self {
        Self { colour: model as usize, is_hollow: false }
    }
}

impl From<Level> for Pen {
    fn from(level: Level) -> Self {
        Self { is_hollow: !level.close_to_open, ..level.model.into() }
    }
}

/// Formats a coordinate with one decimal.
pub(super) fn at(value: f64) -> String {
    format!("{value:.1}")
}

pub(super) fn frame([title, subtitle]: [&str; 2], height: f64, body: Markup) -> Markup {
    html! {
        svg.chart xmlns="http://www.w3.org/2000/svg" role="img" aria-label=(title)
            width=(WIDTH) height=(height) viewBox={ "0 0 " (WIDTH) " " (height) } {
            style { (PreEscaped(STYLE)) }
            rect.paper width="100%" height="100%" rx="8" {}
            text.title x=(MARGIN) y="26" { (title) }
            text.faint x=(MARGIN) y="44" { (subtitle) }
            (body)
        }
    }
}

/// Round values from the lowest to the highest, at equal distances.
pub(super) struct Scale {
    pub ticks: Vec<f64>,
    is_log: bool,
}

impl Scale {
    /// Returns a linear scale that starts at zero.
    pub fn linear(values: impl Iterator<Item = f64>) -> Self {
        let most = values.fold(1e-3, f64::max);
        let power = 10_f64.powf((most / 5.0).log10().floor());
        let steps = [1.0, 2.0, 5.0].map(|it| it * power);
        let step = steps.into_iter().find(|step| most / step <= 5.0).unwrap_or(10.0 * power);
        let ticks = (0..=(most / step).ceil() as u32).map(|it| f64::from(it) * step).collect();
        Self { ticks, is_log: false }
    }

    /// Returns a logarithmic scale over whole powers of ten.
    pub fn log(values: impl Iterator<Item = f64>) -> Self {
        let powers: Vec<_> = values.map(|it| it.max(1e-3).log10().floor() as i32).collect();
        let (low, high) = (powers.iter().min().unwrap_or(&0), powers.iter().max().unwrap_or(&0));
        Self { ticks: (*low..=high + 1).map(|it| 10_f64.powi(it)).collect(), is_log: true }
    }

    /// Returns a value's position, from 0 at the first tick to 1 at the last.
    pub fn share(&self, value: f64) -> f64 {
        let [low, high, value] = [self.ticks[0], self.ticks[self.ticks.len() - 1], value]
            .map(|it| if self.is_log { it.max(1e-3).ln() } else { it });
        (value - low) / (high - low)
    }
}

/// A value, and the range that half of its samples lie in.
#[derive(Clone, Copy)]
pub(super) struct Value {
    pub middle: f64,
    pub range: Option<[f64; 2]>,
}

impl Value {
    fn all(self) -> impl Iterator<Item = f64> {
        self.range.into_iter().flatten().chain([self.middle])
    }
}

pub(super) struct Series {
    pub name: String,
    pub pen: Pen,
    /// The values, each with its x.
    pub points: Vec<(f64, Value)>,
}

pub(super) struct Lines<'a> {
    pub titles: [&'a str; 2],
    pub x_title: &'a str,
    /// The labels of the x axis, each with its x, the lowest first.
    pub x_labels: Vec<(f64, String)>,
    pub is_log: bool,
    pub y_label: fn(f64) -> String,
    pub series: Vec<Series>,
}

impl Lines<'_> {
    /// Returns `None` if there is nothing to draw.
    pub fn draw(&self) -> Option<Markup> {
        let (left, right, bottom) = (72.0, WIDTH - 36.0, 280.0);
        let (first, last) = (self.x_labels.first()?.0, self.x_labels.last()?.0);
        let values = self.series.iter().flat_map(|it| &it.points).flat_map(|(_, it)| it.all());
        let scale = if self.is_log { Scale::log(values) } else { Scale::linear(values) };
        let x =
            |it: f64| left + 12.0 + (right - left - 12.0) * (it - first) / (last - first).max(1.0);
        let y = |it: f64| bottom - (bottom - TOP - 4.0) * scale.share(it);
        let path = |series: &Series| {
            let point = |(at, it): &(f64, Value)| format!("{:.1},{:.1} ", x(*at), y(it.middle));
            series.points.iter().map(point).collect::<String>()
        };
        let body = html! {
            @for tick in &scale.ticks {
                line.rule x1=(left) x2=(right + 12.0) y1=(at(y(*tick))) y2=(at(y(*tick))) {}
                text.faint x=(left - 8.0) y=(at(y(*tick) + 4.0)) text-anchor="end" { ((self.y_label)(*tick)) }
            }
            @for (place, label) in &self.x_labels {
                text.faint x=(at(x(*place))) y=(bottom + 20.0) text-anchor="middle" { (label) }
            }
            text.faint x=((left + right) / 2.0) y=(bottom + 38.0) text-anchor="middle" { (self.x_title) }
            @for (number, series) in self.series.iter().enumerate() {
                @let key_x = left + 160.0 * (number / 2) as f64;
                @let key_y = bottom + 60.0 + 20.0 * (number % 2) as f64;
                g class=(series.pen.class()) {
                    polyline.line points=(path(series)) {}
                    @for (place, value) in &series.points {
                        @if let Some([low, high]) = value.range {
                            line.spread x1=(at(x(*place))) x2=(at(x(*place))) y1=(at(y(low))) y2=(at(y(high))) {}
                        }
                        path.mark d=(series.pen.marker(x(*place), y(value.middle))) {
                            title { (series.name) ": " ((self.y_label)(value.middle)) }
                        }
                    }
                    line.line x1=(key_x) x2=(key_x + 32.0) y1=(key_y) y2=(key_y) {}
                    path.mark d=(series.pen.marker(key_x + 16.0, key_y)) {}
                    text x=(key_x + 40.0) y=(key_y + 4.0) { (series.name) }
                }
            }
        };
        Some(frame(self.titles, bottom + 100.0, body))
    }
}

pub(super) struct Bar {
    pub name: String,
    pub pen: Pen,
    pub value: Value,
    /// The text after the bar.
    pub note: String,
}

/// Draws a bar chart whose scale reaches at least `full`. Returns `None` if there are no bars.
pub(super) fn bars(titles: [&str; 2], full: f64, bars: &[Bar]) -> Option<Markup> {
    const ROW: f64 = 28.0;
    const LETTER: f64 = 6.8;
    let widest = |text: fn(&Bar) -> &String| bars.iter().map(|it| text(it).chars().count()).max();
    let left = MARGIN + 8.0 + LETTER * widest(|bar| &bar.name)? as f64;
    let room = WIDTH - MARGIN - left - 8.0 - LETTER * widest(|bar| &bar.note)? as f64;
    let most = bars.iter().flat_map(|bar| bar.value.all()).fold(full.max(1e-3), f64::max);
    let x = |value: f64| left + room * value / most;
    let bottom = TOP + ROW * bars.len() as f64;
    let body = html! {
        line.rule x1=(at(left)) x2=(at(left)) y1=(TOP - 2.0) y2=(bottom) {}
        @for (number, bar) in bars.iter().enumerate() {
            @let y = TOP + ROW * (number as f64 + 0.5);
            g class=(bar.pen.class()) {
                text x=(at(left - 8.0)) y=(y + 4.0) text-anchor="end" { (bar.name) }
                rect.bar x=(at(left)) y=(y - 8.0) width=(at(x(bar.value.middle) - left)) height="16" rx="2" {}
                @if let Some([low, high]) = bar.value.range {
                    line.whisker x1=(at(x(low))) x2=(at(x(high))) y1=(y) y2=(y) {}
                }
                text.faint x=(at(x(bar.value.all().fold(0.0, f64::max)) + 8.0)) y=(y + 4.0) { (bar.note) }
            }
        }
    };
    Some(frame(titles, bottom + MARGIN, body))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scale_holds_its_values_between_round_ticks() {
        let linear = Scale::linear([3.0, 7.3].into_iter());
        assert_eq!((&linear.ticks[..], linear.share(2.0)), (&[0.0, 2.0, 4.0, 6.0, 8.0][..], 0.25));
        assert_eq!(Scale::linear([100.0].into_iter()).ticks.last(), Some(&100.0));
        assert_eq!(Scale::log([2.0, 350.0].into_iter()).ticks, [1.0, 10.0, 100.0, 1000.0]);
        for scale in [Scale::linear([0.0].into_iter()), Scale::log([0.0].into_iter())] {
            assert!(scale.share(0.0).is_finite());
        }
    }
}
