//! Adds figures up, and works out those that follow from the others.

use cloudlet_proto::v1::Figures;

pub(crate) fn add(sum: &mut Figures, more: &Figures) {
    let Figures {
        paid,
        alone,
        earned,
        downloads,
        download_bytes,
        download_cost,
        relayed_for_peers,
        relayed_by_peers,
        taken,
        taken_bytes,
        taken_rebates,
        taken_worth,
        given,
        given_bytes,
    } = *more;
    for (sum, more) in [
        (&mut sum.paid, paid),
        (&mut sum.alone, alone),
        (&mut sum.earned, earned),
        (&mut sum.downloads, downloads),
        (&mut sum.download_bytes, download_bytes),
        (&mut sum.download_cost, download_cost),
        (&mut sum.relayed_for_peers, relayed_for_peers),
        (&mut sum.relayed_by_peers, relayed_by_peers),
        (&mut sum.taken, taken),
        (&mut sum.taken_bytes, taken_bytes),
        (&mut sum.taken_rebates, taken_rebates),
        (&mut sum.taken_worth, taken_worth),
        (&mut sum.given, given),
        (&mut sum.given_bytes, given_bytes),
    ] {
        *sum = sum.saturating_add(more);
    }
}

pub(super) fn complete(figures: Figures) -> Figures {
    let own_downloads = figures
        .download_cost
        .saturating_add(figures.relayed_by_peers)
        .saturating_sub(figures.relayed_for_peers);
    let [paid, alone] = [figures.taken_rebates, figures.taken_worth]
        .map(|copies| own_downloads.saturating_add(copies));
    Figures { paid, alone, ..figures }
}
