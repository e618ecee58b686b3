//! Silences: nobody gets a `resolved` without its `firing`, nor a `firing` without its `resolved`.

use super::world::{World, at, started};
use crate::state::Silence;

async fn silence(world: &World, from: i64, to: i64, change: impl FnOnce(&mut Silence)) {
    let (labels, group) = Default::default();
    let mut silence = Silence {
        id: "s".into(),
        trigger: Some("t".into()),
        labels,
        group,
        starts: at(from),
        ends: at(to),
        comment: String::new(),
    };
    change(&mut silence);
    world.state().add_silence(silence).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn only_what_was_notified_is_resolved_and_what_outlasts_a_silence_fires_after_it() {
    for (high, heard) in
        [(0..50, &["firing@10", "resolved@60"][..]), (30..50, &[]), (30..110, &["firing@100", "resolved@120"])]
    {
        let mut world = started("repeat: 30s", high);
        silence(&world, 15, 95, |_| {}).await;
        world.run_until(45).await;
        world.start();
        world.run_until(200).await;
        assert_eq!(world.heard("ops"), heard);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silence_covers_only_what_matches_all_that_it_names() {
    for (team, heard) in [("web", 1), ("db", 2)] {
        let world = started("group_by: host, labels: {team: web}", 0..900);
        world.feed("b", 900, 0..900);
        silence(&world, 0, 900, |silence| {
            (silence.labels, silence.group) =
                ([("team".into(), team.into())].into(), [("host".into(), "a".into())].into())
        })
        .await;
        world.run_until(30).await;
        let alerts = world.notifications("ops").remove(0).alerts;
        assert_eq!((alerts.len(), alerts[heard - 1].group["host"].as_str()), (heard, "b"));
    }
}
