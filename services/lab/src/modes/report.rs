//! The figures of a comparison of modes, as a table and as a plot.

use std::fmt;

use plotters::prelude::*;
use serde::Serialize;

use crate::{
    Error,
    plot::{self, Area, COLOURS, Drawn, FONT},
};

/// What each mode achieved, over the requests after the warm-up.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ModeComparison {
    pub(super) requests: usize,
    pub(super) modes: Vec<Row>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) curves: Vec<Row>,
}

/// One mode. Every figure is a mean per request.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Row {
    pub(super) mode: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ttl_seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) risk: Option<f64>,
    pub(super) stale: f64,
    pub(super) delay_ms: f64,
    pub(super) messages: f64,
    pub(super) bytes: f64,
    /// Its stale replies, over those of the fixed TTL that sends as many messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) against_fixed: Option<f64>,
}

impl fmt::Display for ModeComparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} requests; each figure is per request", self.requests)?;
        write!(f, "{:26} {:>9} {:>10} {:>9} {:>8}", "", "stale", "delay", "messages", "bytes")?;
        for Row { mode, ttl_seconds, risk, stale, delay_ms, messages, bytes, against_fixed } in
            &self.modes
        {
            let name = match (ttl_seconds, risk) {
                (Some(ttl), _) => format!("{mode} {ttl:.0$} s", usize::from(*ttl < 10.0)),
                (_, Some(risk)) => format!("{mode} {}%", (risk * 100.0) as f32),
                _ => mode.to_string(),
            };
            let stale = stale * 100.0;
            write!(f, "\n{name:26} {stale:8.4}% {delay_ms:7.2} ms {messages:9.4} {bytes:8.0}")?;
            if let Some(ratio) = against_fixed {
                write!(
                    f,
                    "   {ratio:.3} × the stale replies of a fixed TTL with as many messages"
                )?;
            }
        }
        Ok(())
    }
}

impl ModeComparison {
    /// Stale replies against origin messages, as an SVG document.
    pub fn svg(&self) -> Result<String, Error> {
        plot::svg(|area, legend| self.draw(area, legend))
    }

    fn draw(&self, area: &Area, legend: &Area) -> Drawn {
        // The scale is logarithmic, so a mode that is never stale has no place on it.
        let place = |row: &Row| (row.stale > 0.0).then_some((row.messages, row.stale * 100.0));
        let points = |rows: &[Row], mode| -> Vec<_> {
            rows.iter().filter(|row| row.mode == mode).filter_map(place).collect()
        };
        let series = [
            ("adaptive, by risk", points(&self.curves, "adaptive")),
            ("fixed, by TTL", points(&self.curves, "fixed")),
            ("adaptive-batched", points(&self.modes, "adaptive-batched")),
            ("adaptive-average", points(&self.modes, "adaptive-average")),
            ("http", points(&self.modes, "http")),
        ];
        let range = |of: fn(&(f64, f64)) -> f64| {
            let values = || series.iter().flat_map(|(_, points)| points).map(of);
            let [low, high] = [f64::min, f64::max].map(|end| values().reduce(end).unwrap_or(1.0));
            low / 1.3..high * 1.3
        };
        let mut chart = plot::chart(area).y_label_area_size(84).build_cartesian_2d(
            0.0..range(|point| point.0).end / 1.25,
            range(|point| point.1).log_scale(),
        )?;
        let plain = |value: &f64| (*value as f32).to_string();
        chart
            .configure_mesh()
            .x_label_formatter(&plain)
            .y_label_formatter(&plain)
            .x_desc("origin messages per request")
            .y_desc("stale replies, %")
            .label_style(FONT)
            .light_line_style(BLACK.mix(0.03))
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;
        for (row, (name, points)) in series.iter().enumerate() {
            let style = COLOURS[row].stroke_width(2);
            let size = if points.len() > 1 { 2 } else { 5 };
            chart.draw_series(LineSeries::new(points.clone(), style.filled()).point_size(size))?;
            plot::explain(legend, row, name, style)?;
        }
        Ok(())
    }
}
