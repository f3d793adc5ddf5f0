//! The traveller's translator. Two travellers, each on another node, have a text translated
//! sentence by sentence, and the second gets the common sentences from the site.
//!
//! The translation service is a demo: a small phrasebook behind a simulated compute delay. This
//! program serves it on 127.0.0.1:7080, so start two nodes with that origin first (docs/sdk.md).
//!
//! Usage: `translator FIRST_NODE SECOND_NODE [SERVICE_ADDRESS]`

use std::{
    env,
    error::Error,
    process::ExitCode,
    time::{Duration, Instant},
};

use axum::{Router, http::StatusCode, response::IntoResponse, routing::post};
use cloudlet_sdk::Client;
use futures_util::StreamExt;
use tokio::{net::TcpListener, time::sleep};

const SIMULATED_DELAY: Duration = Duration::from_millis(400);

const PHRASEBOOK: [(&str, &str); 6] = [
    ("Good morning.", "Buongiorno."),
    ("Where is the station?", "Dov'è la stazione?"),
    ("How much is a ticket?", "Quanto costa un biglietto?"),
    ("I would like a coffee.", "Vorrei un caffè."),
    ("Is the museum open today?", "Il museo è aperto oggi?"),
    ("Thank you!", "Grazie!"),
];

const TEXTS: [&str; 2] = [
    "Good morning. Where is the station? How much is a ticket? Thank you!",
    "Good morning. I would like a coffee. Where is the station? Thank you!",
];

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    run()
        .await
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn run() -> Result<(), Box<dyn Error>> {
    let args: Vec<_> = env::args().skip(1).collect();
    let nodes =
        args.get(..2).ok_or("usage: translator FIRST_NODE SECOND_NODE [SERVICE_ADDRESS]")?;
    let service = args.get(2).map_or("127.0.0.1:7080", String::as_str);

    let listener = TcpListener::bind(service).await?;
    tokio::spawn(
        axum::serve(listener, Router::new().route("/translate", post(look_up))).into_future(),
    );
    println!("The service is a demo phrasebook, with a simulated delay of {SIMULATED_DELAY:?}.");

    for (node, text) in nodes.iter().zip(TEXTS) {
        println!("\nA traveller at {node}:");
        let client = Client::builder().cloudlet(node).members(false).build()?;
        translate(&client, &format!("http://{service}/translate?to=it"), text).await?;
    }
    Ok(())
}

/// The app: asks for all sentences at once, and prints each answer as it comes.
async fn translate(client: &Client, url: &str, text: &str) -> Result<(), Box<dyn Error>> {
    let sentences: Vec<_> = text.split_inclusive(['.', '?', '!']).map(str::trim).collect();
    let requests = sentences.iter().map(|sentence| client.compute(url, sentence.to_string()));
    let began = Instant::now();
    let mut replies = client.batch(requests);
    while let Some((index, reply)) = replies.next().await {
        let reply = reply?;
        let millis = began.elapsed().as_secs_f64() * 1e3;
        let source = reply.source();
        let translation = reply.bytes().await?;
        let translation = String::from_utf8_lossy(&translation);
        println!("  {source:<7}{millis:>6.1} ms  {:<26}{translation}", sentences[index]);
    }
    Ok(())
}

/// The cloud.
async fn look_up(sentence: String) -> impl IntoResponse {
    sleep(SIMULATED_DELAY).await;
    match PHRASEBOOK.iter().find(|(english, _)| *english == sentence) {
        Some(&(_, italian)) => Ok(([("cache-control", "max-age=3600")], italian)),
        None => Err((StatusCode::NOT_FOUND, "not in the phrasebook")),
    }
}
