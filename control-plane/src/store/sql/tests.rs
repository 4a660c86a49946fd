use std::sync::{Arc, Mutex, RwLock};

use execproof_integration::{Postgres, has_postgres, needs};
use futures_util::future::join_all;

use super::*;
use crate::fairness::on_behalf_of;
use crate::ids::TenantId;
use crate::store::testing::TestDatabase;
use crate::store::{Store, StoreError};

async fn open(url: String) -> Result<Store, StoreError> {
    Store::open(Location::Postgres(Box::new(url.parse().unwrap()))).await
}

#[tokio::test]
async fn a_tenant_with_many_writes_waiting_takes_turns_with_one_that_has_one() {
    let (database, order) = (TestDatabase::new(), Arc::new(Mutex::new(Vec::new())));
    let store = database.open().await;
    let write = |tenant| {
        let order = order.clone();
        on_behalf_of(
            Some(TenantId(tenant)),
            store.write(move |_| Ok(order.lock().map(|mut order| order.push(tenant)).is_ok())),
        )
    };
    join_all([1; 20].into_iter().chain([2]).map(write)).await;
    let order = order.lock().unwrap();
    assert!(order.len() == 21 && order[..3].contains(&2), "{order:?}");
}

#[test]
fn a_tenant_whose_queries_never_end_leaves_readers_for_the_others() {
    let (database, gate, runtime) =
        (TestDatabase::new(), Arc::new(RwLock::new(())), tokio::runtime::Runtime::new().unwrap());
    let (store, _closed) = (runtime.block_on(database.open()), gate.write().unwrap());
    let stuck = join_all((0..20).map(|_| {
        let gate = gate.clone();
        on_behalf_of(Some(TenantId(1)), store.read(move |_| Ok(gate.read().is_ok())))
    }));
    let other =
        on_behalf_of(Some(TenantId(2)), store.read(|sql| sql.exists("SELECT 1 FROM tenants", params![])));
    runtime.block_on(async {
        tokio::select! {
            biased;
            _ = stuck => panic!("the gate was open"),
            found = tokio::time::timeout(std::time::Duration::from_secs(60), other) => assert!(found.unwrap().unwrap()),
        }
    });
}

#[tokio::test]
async fn every_kind_of_value_comes_back_alike_from_both_kinds_of_query() {
    let database = TestDatabase::new();
    let check = |sql: &Sql<'_>| {
        let read = |row: &Row<'_>| {
            Ok((row.get::<Option<i64>>(0)?, row.get::<Option<String>>(1)?, row.get::<Option<Vec<u8>>>(2)?))
        };
        let text = "'; DROP TABLE agents; -- ?1 {\"é\\\",NULL}";
        for (sent, expected) in
            [(None, None), (Some(text), Some(text)), (Some("a\0b"), Some("a\u{FFFD}b")), (Some(""), Some(""))]
        {
            let (number, bytes) = (sent.map(|_| i64::MIN), sent.map(str::as_bytes));
            let expected = (number, expected.map(str::to_owned), bytes.map(<[u8]>::to_vec));
            assert_eq!(sql.one("SELECT ?, ?, ?", params![number, sent, bytes], read)?, expected);
            let row = [number.value(), sent.value(), bytes.value()];
            assert_eq!(sql.all_bulk("@rows", [&row, &row], read)?, [expected.clone(), expected]);
        }
        Ok(())
    };
    database.open().await.read(check).await.unwrap();
}

#[tokio::test]
async fn tls_to_postgresql_is_verified_in_every_mode_that_asks_for_it() {
    needs!(has_postgres());
    let (server, stranger, plain) = (Postgres::start_tls(), Postgres::start_tls(), Postgres::start());
    let store = open(server.url()).await.unwrap();
    let encrypted = "SELECT 1 FROM pg_stat_ssl WHERE pid = pg_backend_pid() AND ssl";
    assert!(store.read(move |sql| sql.exists(encrypted, params![])).await.unwrap());

    let other_ca =
        server.url().replace(server.ca_file().to_str().unwrap(), stranger.ca_file().to_str().unwrap());
    let no_tls = plain.url().replace("sslmode=disable", "sslmode=require");
    for url in [other_ca.replace("verify-full", "require"), other_ca, no_tls] {
        let error = open(url).await.unwrap_err().to_string();
        assert!(error.contains("TLS"), "{error}");
    }
}

#[tokio::test]
async fn a_restart_of_postgresql_between_calls_fails_none_of_them() {
    needs!(has_postgres());
    let mut server = Postgres::start();
    let store = open(server.url()).await.unwrap();
    let call = async || store.write(|sql| sql.execute("UPDATE tenants SET name = name", params![])).await;
    server.crash();
    server.start_again();
    assert_eq!(call().await.unwrap(), 1);
    server.stop();
    assert!(matches!(call().await, Err(StoreError::Sql(error)) if error.is_outage()));
    server.start_again();
    assert_eq!(call().await.unwrap(), 1);
}
