//! A few calls that no order explains, each drawn from its start to its end.

use maud::{Markup, html};

use super::chart::{MARGIN, Pen, Scale, TOP, WIDTH, at, frame};
use crate::experiments::anomalies::Trial;
use crate::format::round_time;
use crate::history::{Access, span_us};

const ROW: f64 = 26.0;
const LEFT: f64 = 170.0;
const RIGHT: f64 = WIDTH - 2.0 * MARGIN;

fn describe(access: &Access) -> String {
    let (side, value) = (access.call.side, access.value);
    match (access.is_write, access.call.end_us, value) {
        (true, Some(_), _) => format!("{side:?} writes {value}"),
        (true, None, _) => format!("{side:?} fails to write {value}"),
        (false, _, 0) => format!("{side:?} reads the initial value"),
        (false, _, u64::MAX) => format!("{side:?} reads garbage"),
        (false, ..) => format!("{side:?} reads {value}"),
    }
}

/// Draws a trial's offending stretch. Returns `None` if its history is linearizable.
pub(super) fn timeline(trial: &Trial) -> Option<Markup> {
    let stretch = &trial.offending_stretch;
    let start_us = stretch.iter().map(|it| it.call.start_us).min()?;
    let scale = Scale::linear([span_us(stretch) as f64 / 1000.0].into_iter());
    let x = |ms: f64| LEFT + (RIGHT - LEFT) * scale.share(ms);
    let when = |us: u64| x((us - start_us) as f64 / 1000.0);
    let bottom = TOP + ROW * stretch.len() as f64;
    let body = html! {
        @for tick in &scale.ticks {
            line.rule x1=(at(x(*tick))) x2=(at(x(*tick))) y1=(TOP - 4.0) y2=(bottom + 4.0) {}
            text.faint x=(at(x(*tick))) y=(bottom + 20.0) text-anchor="middle" { (round_time(*tick)) }
        }
        @for (number, access) in stretch.iter().enumerate() {
            @let y = TOP + ROW * (number as f64 + 0.5);
            @let (from, to) = (when(access.call.start_us), access.call.end_us.map_or(RIGHT, when));
            g class=(Pen { is_hollow: !access.is_write, ..trial.level.model.into() }.class()) {
                text x=(MARGIN) y=(y + 4.0) { (describe(access)) }
                rect.bar x=(at(from)) y=(y - 7.0) width=(at((to - from).max(1.0))) height="14" rx="2" {}
            }
        }
    };
    let title = format!("{} {}", trial.level, trial.condition.describe());
    let subtitle = "No order of these calls on one file agrees with real time";
    Some(frame([&title, subtitle], bottom + 34.0, body))
}
