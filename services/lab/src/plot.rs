//! The look that all plots share.

use plotters::{chart::MeshStyle, coord::Shift, prelude::*};

use crate::Error;

/// Okabe and Ito's colours, which stay apart for readers who are colour-blind, and a grey.
pub(crate) const COLOURS: [RGBColor; 8] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(150, 150, 150),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(200, 190, 40),
];

pub(crate) const FONT: (&str, u32) = ("sans-serif", 17);

pub(crate) type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub(crate) type Drawn = Result<(), Box<dyn std::error::Error>>;

/// An SVG document, of which `draw` gets the part for the chart and that for its legend.
pub(crate) fn svg(draw: impl FnOnce(&Area, &Area) -> Drawn) -> Result<String, Error> {
    let mut svg = String::new();
    let paint = || -> Drawn {
        let page = SVGBackend::with_string(&mut svg, (860, 440)).into_drawing_area();
        page.fill(&WHITE)?;
        let (chart, legend) = page.split_horizontally(650);
        draw(&chart, &legend)?;
        Ok(page.present()?)
    };
    paint().map_err(|cause| Error::new("cannot draw the plot", cause))?;
    Ok(svg)
}

pub(crate) fn chart<'a, 'b>(area: &'a Area<'b>) -> ChartBuilder<'a, 'static, SVGBackend<'b>> {
    let mut chart = ChartBuilder::on(area);
    chart.margin(20).margin_right(36).x_label_area_size(48).y_label_area_size(60);
    chart
}

/// Names the axes, and makes the grid faint.
pub(crate) fn mesh<'m, 'a, 'b, X: Ranged, Y: Ranged, B: DrawingBackend>(
    mesh: &'m mut MeshStyle<'a, 'b, X, Y, B>,
    across: &str,
    up: &str,
) -> &'m mut MeshStyle<'a, 'b, X, Y, B> {
    let mesh = mesh.x_desc(across).y_desc(up).label_style(FONT);
    mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.08))
}

/// Writes one `row` of a legend.
pub(crate) fn explain(legend: &Area, row: usize, name: &str, style: ShapeStyle) -> Drawn {
    let y = 36 + 26 * row as i32;
    legend.draw(&PathElement::new([(0, y), (24, y)], style))?;
    Ok(legend.draw(&Text::new(name, (32, y - 6), FONT))?)
}
