//! The same check, or the conformance suite, on more than one server.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use sea_orm::{ConnectionTrait, DbBackend, Statement};
use sixfold::prelude::*;
use tokio::process::Command;

use crate::entities::Counter;
use crate::proxy::Proxy;
use crate::server::{Server, Yard, execute, free_port, postgres_program, run};
use crate::trial::{Trial, until};

#[derive(Clone, Copy, PartialEq)]
pub enum Exam {
    Check,
    Conformance,
}

/// One URL for several servers.
pub fn hosts<'a>(servers: impl IntoIterator<Item = &'a Server>, database: &str) -> String {
    let mut servers = servers.into_iter();
    let first = servers.next().map(|server| server.url.clone()).unwrap_or_default();
    servers.fold(first, |url, server| format!("{url},127.0.0.1:{}", server.port)) + "/" + database
}

async fn conformance(backend: &str, url: &str) -> Result<String> {
    conformance_as("", backend, url, Cases::All).await
}

/// Which of the conformance cases to run.
#[derive(Clone, Copy)]
pub enum Cases {
    All,
    Only(&'static str),
    Except(&'static [&'static str]),
}

/// `role` is `name:password`, or empty for the URL's own.
pub async fn conformance_as(role: &str, backend: &str, url: &str, cases: Cases) -> Result<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.env("SIXFOLD_ROLE", role);
    cargo.args(["test", "--workspace", "--all-features", "--locked", "--test", "suite", "--"]);
    match cases {
        Cases::All => cargo.arg(format!("::{backend}::")),
        Cases::Only(case) => cargo.arg(format!("::{backend}::{case}")),
        Cases::Except(cases) => {
            cargo.arg(format!("::{backend}::")).args(cases.iter().flat_map(|case| ["--skip", case]))
        }
    };
    // What cargo set for this program would look to it like a change, and set off a rebuild.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        cargo.env_remove(name);
    }
    let output =
        cargo.env(format!("SIXFOLD_{}_URL", backend.to_uppercase()), url).kill_on_drop(true).output().await?;
    let said = String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into_owned();
    ensure!(
        output.status.success(),
        "{}",
        said.split_once("\nfailures:").map_or(&*said, |(_, failures)| failures)
    );
    let passed = said.rsplit_once("ok. ").and_then(|(_, rest)| rest.split(' ').next()?.parse::<u32>().ok());
    Ok(format!("{} cases", passed.filter(|passed| *passed > 0).context("no case ran")?))
}

/// Where a Galera node listens for the others, and where they call it.
pub struct NodeAddress {
    pub own: SocketAddrV4,
    pub public: SocketAddrV4,
}

pub async fn three_nodes(yard: &Yard) -> Result<Vec<Server>> {
    let direct = |port| {
        let own = SocketAddrV4::new(Ipv4Addr::LOCALHOST, port);
        NodeAddress { own, public: own }
    };
    nodes_at(yard, &[free_port()?, free_port()?, free_port()?].map(direct)).await
}

pub async fn nodes_at(yard: &Yard, addresses: &[NodeAddress]) -> Result<Vec<Server>> {
    let mut nodes = Vec::<Server>::new();
    let cluster: Vec<_> = addresses.iter().map(|address| address.public.to_string()).collect();
    for (n, NodeAddress { own: address, .. }) in addresses.iter().enumerate() {
        let options = format!(
            "--wsrep-on=ON --wsrep-provider=/usr/lib/galera/libgalera_smm.so --binlog-format=ROW \
             --innodb-autoinc-lock-mode=2 --wsrep-sst-receive-address=127.0.0.1:{} --wsrep-node-name=node{n} \
             --innodb-lock-wait-timeout=1 \
             --wsrep-node-address={address} --wsrep-cluster-address=gcomm://{} \
             --wsrep-provider-options=gmcast.listen_addr=tcp://{address};ist.recv_addr=127.0.0.1:{};gcache.size=32M {}",
            free_port()?,
            cluster.join(","),
            free_port()?,
            if n == 0 { "--wsrep-new-cluster" } else { "" },
        );
        nodes.push(yard.mariadb(&format!("node{n}"), &options).await?);
        until("the node has joined", async || execute(&nodes[n].home(), "SELECT 1 FROM db").await.is_ok())
            .await?;
    }
    Ok(nodes)
}

pub async fn galera(exam: Exam) -> Result<String> {
    let yard = Yard::new()?;
    let mut nodes = three_nodes(&yard).await?;
    if exam == Exam::Conformance {
        // Each connection goes to the next node, so racers meet across the cluster.
        let stores =
            futures_util::future::try_join_all(nodes.iter().map(|node| Store::open(node.home()))).await?;
        // Unlike a read, logging in does not wait for a node to catch up, and a test's database is new.
        let caught_up = move |node: usize| {
            let connection = stores[node].connection();
            async move { drop(connection.execute_unprepared("SELECT 1 FROM db").await) }
        };
        let proxy =
            Proxy::across(&nodes.iter().map(|node| node.url.as_str()).collect::<Vec<_>>(), caught_up).await?;
        // A lock holds on one node, and racers cannot meet on a row that is only checked, or on different new ones.
        let by_lock = &["a_check_holds_its_row", "racing_replacements_never_mix"];
        let across = conformance_as("", "mysql", &proxy.url, Cases::Except(by_lock)).await?;
        let mut on_one = Vec::new();
        for case in by_lock {
            on_one.push(conformance_as("", "mysql", &nodes[0].home(), Cases::Only(case)).await?);
        }
        return Ok(format!("{across} across the nodes, and {} on one", on_one.join(" and ")));
    }
    let database = nodes[0].database().await?;
    let urls = (0..3).map(|first| hosts(nodes.iter().cycle().skip(first).take(3), &database)).collect();
    let trial = Trial::start(urls, None).await?;
    trial.progress().await?;
    nodes[0].kill().await?;
    trial.progress().await?;
    trial.pass().await
}

/// A primary, and a standby that is in step with it.
pub async fn replicated(yard: &Yard) -> Result<[Server; 2]> {
    let primary = yard.postgres("primary", "").await?;
    run(&format!(
        "{} -d {} -D {} -R -c fast",
        postgres_program("pg_basebackup")?,
        primary.url,
        yard.path("standby")
    ))
    .await?;
    let standby = yard.postgres("standby", "").await?;
    for sql in ["ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()"] {
        execute(&primary.home(), sql).await?;
    }
    let watching = Store::open(primary.home()).await?.connection();
    let in_step = Statement::from_string(
        DbBackend::Postgres,
        "SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'",
    );
    until("the standby is synchronous", async || {
        matches!(watching.query_one_raw(in_step.clone()).await, Ok(Some(_)))
    })
    .await?;
    Ok([primary, standby])
}

pub async fn feed_on_a_standby() -> Result<String> {
    let yard = Yard::new()?;
    let [primary, standby] = replicated(&yard).await?;
    let (writer, counter) = (Store::open(primary.home()).await?, Counter { id: 1, total: 1 });
    writer.setup(&Tables::new().with::<Counter>()).await?;
    writer.repo().save(&counter).await?;
    let counters = Store::open(standby.home()).await?.repo::<Counter>();
    until("the standby has the row", async || matches!(counters.get(&1).await, Ok(Some(_)))).await?;
    let first = tokio::time::timeout(Duration::from_mins(1), counters.follow(Position::START).next()).await?;
    let error = first.and_then(Result::err).context("the follower gave no error")?;
    ensure!(error.to_string().contains("standby"), "{error}");
    Ok("the follower says why it cannot".to_owned())
}

pub async fn standby(exam: Exam) -> Result<String> {
    let yard = Yard::new()?;
    let [mut primary, standby] = replicated(&yard).await?;
    if exam == Exam::Conformance {
        let before = conformance("postgres", &primary.home()).await?;
        primary.kill().await?;
        execute(&standby.home(), "SELECT pg_promote()").await?;
        return Ok(format!(
            "{before}, and {} after promotion",
            conformance("postgres", &standby.home()).await?
        ));
    }
    // A store must pass over the standby while it is one.
    let database = primary.database().await?;
    let urls = [[&standby, &primary], [&primary, &standby], [&standby, &primary]]
        .map(|order| hosts(order, &database));
    let trial = Trial::start(urls.into(), None).await?;
    primary.kill().await?;
    trial.failure().await?;
    execute(&standby.home(), "SELECT pg_promote()").await?;
    trial.pass().await
}

pub async fn pooler(yard: &Yard, server: &Server) -> Result<Server> {
    let port = free_port()?;
    let users = yard.file("users", &format!("\"sixfold\" \"{}\"\n", yard.password))?;
    // Fewer sessions than clients, dealt out in turn, so that nothing can rely on keeping one.
    let settings = format!(
        "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
         unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = {users}\npool_mode = transaction\n\
         default_pool_size = 6\nserver_round_robin = 1\n",
        server.port
    );
    yard.serve("postgres", port, &format!("pgbouncer {}", yard.file("pgbouncer.ini", &settings)?)).await
}

pub async fn pgbouncer(exam: Exam) -> Result<String> {
    let yard = Yard::new()?;
    let server = yard.postgres("data", "").await?;
    let mut pooler = pooler(&yard, &server).await?;
    if exam == Exam::Conformance {
        return conformance("postgres", &format!("{}/postgres?pgbouncer=true", pooler.url)).await;
    }
    let url = format!("{}/{}?pgbouncer=true", pooler.url, server.database().await?);
    let trial = Trial::start(vec![url; 3], None).await?;
    pooler.kill().await?;
    trial.failure().await?;
    pooler.start_again().await?;
    trial.pass().await
}
