//! Draws the response times of runs.

use std::ops::Range;

use plotters::prelude::*;

use super::Report;
use crate::{
    Error,
    plot::{self, Area, COLOURS, Drawn},
};

/// Response time against percentile, on scales that spread out the tail.
pub(super) fn distributions(runs: &[Report]) -> Result<String, Error> {
    let points = || runs.iter().flat_map(|run| &run.distribution);
    let most_nines = points().map(|&(nines, _)| nines).fold(1.0, f64::max);
    let percentile = |&nines: &f64| match nines.fract() {
        0.0 => {
            format!("{:.*}", (nines as usize).saturating_sub(2), 100.0 - 10f64.powf(2.0 - nines))
        }
        _ => String::new(),
    };
    plot::svg(|area, legend| {
        let up = millis_axis(points().map(|&(_, millis)| millis));
        let mut chart = plot::chart(area).build_cartesian_2d(0.0..most_nines, up.log_scale())?;
        plot::mesh(&mut chart.configure_mesh(), "percentile", "response time, ms")
            .x_labels(most_nines as usize + 1)
            .x_label_formatter(&percentile)
            .y_label_formatter(&plain)
            .draw()?;
        for (run, style) in styled(runs) {
            chart.draw_series(LineSeries::new(run.distribution.iter().map(drawable), style))?;
        }
        explain(legend, runs)
    })
}

/// p99 against throughput: a large dot for each run, and small ones for its parts.
pub(super) fn throughput(runs: &[Report]) -> Result<String, Error> {
    let whole = |run: &Report| drawable(&(run.requests_per_second, run.p99_ms));
    let points = || runs.iter().flat_map(|run| run.parts.iter().copied().chain([whole(run)]));
    let fastest =
        points().map(|(rate, _)| rate).filter(|rate| rate.is_finite()).fold(1.0, f64::max);
    plot::svg(|area, legend| {
        let up = millis_axis(points().map(|(_, millis)| millis));
        let mut chart =
            plot::chart(area).build_cartesian_2d(0.0..fastest * 1.05, up.log_scale())?;
        plot::mesh(&mut chart.configure_mesh(), "replies a second", "p99, ms")
            .x_labels(8)
            .x_label_formatter(&plain)
            .y_label_formatter(&plain)
            .draw()?;
        chart.draw_series(LineSeries::new(runs.iter().map(whole), BLACK.mix(0.4)))?;
        for (run, style) in styled(runs) {
            let faint = style.color.mix(0.35).filled();
            chart
                .draw_series(run.parts.iter().map(|part| Circle::new(drawable(part), 3, faint)))?;
            chart.draw_series([Circle::new(whole(run), 6, style.filled())])?;
        }
        explain(legend, runs)
    })
}

/// The finest time that is measured. A logarithmic scale has no place for 0.
const MICROSECOND: f64 = 0.001;

fn drawable(&(across, millis): &(f64, f64)) -> (f64, f64) {
    (across, millis.max(MICROSECOND))
}

/// Whole powers of ten around `times`.
fn millis_axis(times: impl Iterator<Item = f64>) -> Range<f64> {
    let powers = times.map(|millis| millis.max(MICROSECOND).log10().floor() as i32);
    let (low, high) = powers.fold((0, i32::MIN), |(low, high), at| (at.min(low), at.max(high)));
    10f64.powi(low)..10f64.powi(high.max(low) + 1)
}

fn plain(value: &f64) -> String {
    ((value * 1e3).round() / 1e3).to_string()
}

fn styled(runs: &[Report]) -> impl Iterator<Item = (&Report, ShapeStyle)> {
    runs.iter().zip(COLOURS.iter().cycle().map(|colour| colour.stroke_width(2)))
}

fn explain(legend: &Area, runs: &[Report]) -> Drawn {
    let mut rows = styled(runs).enumerate();
    rows.try_for_each(|(row, (run, style))| plot::explain(legend, row, &run.pace, style))
}
