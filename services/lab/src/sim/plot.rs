//! Draws a sweep.

use cloudlet_core::ByteSize;
use plotters::prelude::*;

use super::{Axis, Sweep};
use crate::{
    Error,
    plot::{self, Area, COLOURS, Drawn},
};

impl Sweep {
    /// The cost of each design against the parameter, as an SVG document.
    pub fn svg(&self) -> Result<String, Error> {
        let designs = self.points.first().map_or(0, |point| point.comparisons.policies.len());
        plot::svg(|area, legend| {
            self.draw(area, legend, &self.series(), designs, "mean cost of a request")
        })
    }

    /// The rebate of a selfish and of a fair node against the parameter, as an SVG document.
    pub fn rebates_svg(&self) -> Result<String, Error> {
        let mut series = self.earnings();
        series.retain(|(name, _)| name.ends_with("rebate"));
        if series.is_empty() {
            return Err(Error::new("--rebates-svg", "it needs --selfish, or --sweep selfish"));
        }
        plot::svg(|area, legend| {
            self.draw(area, legend, &series, series.len(), "a node's rebate per request")
        })
    }

    /// The series after the first `designs` are bounds.
    fn draw(
        &self,
        area: &Area,
        legend: &Area,
        series: &[(&str, Vec<(f64, f64)>)],
        designs: usize,
        what: &str,
    ) -> Drawn {
        let doubling = matches!(self.sweep, Axis::Capacity | Axis::Nodes);
        let place = |value: f64| if doubling { value.max(1.0).log2() } else { value };
        let range = |values: &mut dyn Iterator<Item = f64>, margin: f64| {
            let (low, high) =
                values.fold((f64::MAX, f64::MIN), |(low, high), v| (low.min(v), high.max(v)));
            let margin = if high > low { (high - low) * margin } else { 0.5 };
            low - margin..high + margin
        };
        let across = range(&mut self.points.iter().map(|point| place(point.value)), 0.0);
        let up =
            range(&mut series.iter().flat_map(|(_, points)| points).map(|&(_, cost)| cost), 0.05);

        let mut chart = plot::chart(area).build_cartesian_2d(across.clone(), up)?;
        let label = |&at: &f64| match self.sweep {
            Axis::Capacity if at >= 14.0 => ByteSize::new(at.exp2() as u64).to_string(),
            Axis::Capacity | Axis::Nodes => format!("{:.0}", at.exp2()),
            Axis::Lambda | Axis::RebateRatio => format!("{at:.2}"),
            Axis::Selfish => format!("{at}"),
        };
        plot::mesh(&mut chart.configure_mesh(), self.sweep.label(), what)
            .x_labels(if doubling { (across.end - across.start) as usize + 2 } else { 11 }.min(11))
            .x_label_formatter(&label)
            .draw()?;

        for (row, (name, points)) in series.iter().enumerate() {
            let line = points.iter().map(|&(value, cost)| (place(value), cost));
            let is_bound = row >= designs;
            let style = if is_bound {
                BLACK.stroke_width(1)
            } else {
                COLOURS[row % COLOURS.len()].stroke_width(2)
            };
            if is_bound {
                chart.draw_series(DashedLineSeries::new(line, 6, 4, style))?;
            } else {
                chart.draw_series(LineSeries::new(line, style.filled()).point_size(2))?;
            }
            plot::explain(legend, row, name, style)?;
        }
        Ok(())
    }
}
