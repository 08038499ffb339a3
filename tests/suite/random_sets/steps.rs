//! Random steps, each of which can go in a set or be made as a call of its own.

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold::table::Record;
use sixfold::table::category::IdKeyed;
use sixfold::{Atomic, Result, Row, StoredRows};

use crate::entities::*;
pub use {leaf::Leaf, pot::Pot, stem::Stem, twig::Twig, wallet::Wallet};

entity!(wallet, "wallets", Wallet, [stateful, filtered_query, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub id: i64,
    #[repository(state)]
    pub status: Status,
    #[repository(filter)]
    pub balance: i64,
    #[sea_orm(unique)]
    #[repository(update)]
    pub code: Option<i64>,
    #[repository(version)]
    pub version: i64,
});

// Nothing constrains it, so a plan may merge its updates.
entity!(pot, "pots", Pot, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(filter)]
    pub amount: i16,
    #[repository(update)]
    pub label: i64,
});

// Their names sort the other way than their foreign keys point.
entity!(stem, "z_stems", Stem, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
});

entity!(twig, "twigs", Twig, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(update)]
    pub stem_id: i64,
    #[sea_orm(belongs_to, from = "stem_id", to = "id", on_delete = "Cascade")]
    pub stem: BelongsTo<super::stem::Entity>,
});

entity!(leaf, "leaves", Leaf, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    pub twig_id: Option<i64>,
    #[repository(update)]
    pub wallet_id: Option<i64>,
    #[sea_orm(belongs_to, from = "twig_id", to = "id", on_delete = "Cascade")]
    pub twig: BelongsTo<Option<super::twig::Entity>>,
    #[sea_orm(belongs_to, from = "wallet_id", to = "id")]
    pub wallet: BelongsTo<Option<super::wallet::Entity>>,
});

/// Each entity's keys are from 1 to this.
pub const KEYS: i64 = 3;

/// Gives the step's row, or `None` if it is refused.
type SingleCall = Box<dyn Fn(&Transaction) -> LocalBoxFuture<'static, Result<Option<Row>>>>;

pub struct Step {
    pub name: String,
    pub add: Box<dyn Fn(Atomic) -> Atomic>,
    pub call: SingleCall,
    pub row: fn(&StoredRows, usize) -> Result<Row>,
}

fn step<T: Record, A: Clone + std::fmt::Debug + 'static>(
    name: &str,
    arguments: A,
    add: fn(Atomic, A) -> Atomic,
    call: impl AsyncFn(Repo<T>, A) -> Result<Option<T>> + Copy + 'static,
) -> Step {
    let name = format!("{}.{name}{arguments:?}", T::table().entity);
    let for_set = arguments.clone();
    Step {
        name,
        add: Box::new(move |set| add(set, for_set.clone())),
        call: Box::new(move |transaction| {
            let (repo, arguments) = (transaction.repo(), arguments.clone());
            async move { Ok(call(repo, arguments).await?.as_ref().map(T::to_row)) }.boxed_local()
        }),
        row: |rows, step| Ok(rows.get::<T>(step)?.to_row()),
    }
}

/// The row with this key, if the call was not refused.
async fn then_get<T: IdKeyed<Id = i64>>(repo: &Repo<T>, id: i64, is_applied: bool) -> Result<Option<T>> {
    Ok(repo.get(&id).await?.filter(|_| is_applied))
}

/// One of the steps that every id-keyed entity has. `row` has the key `id`.
fn keyed<T: IdKeyed<Id = i64> + Clone + std::fmt::Debug>(rng: &mut Rng, id: i64, row: T) -> Step {
    match rng.u8(..8) {
        0..3 => step(
            "save",
            row,
            |set, row| set.save(&row),
            async |repo: Repo<T>, row| repo.save(&row).await.map(Some),
        ),
        3..5 => step(
            "create",
            row,
            |set, row| set.create(&row),
            async |repo: Repo<T>, row| repo.create(&row).await.map(Some),
        ),
        5 => step(
            "create_if_absent",
            (id, row),
            |set, (_, row)| set.create_if_absent(&row),
            async |repo: Repo<T>, (id, row)| then_get(&repo, id, repo.create_if_absent(&row).await?).await,
        ),
        _ => step(
            "delete",
            [id],
            |set, [id]| set.delete::<T>(&id),
            async |repo: Repo<T>, [id]| {
                let row = repo.get(&id).await?;
                repo.delete(&id).await.map(|_| row)
            },
        ),
    }
}

fn update<T: IdKeyed<Id = i64, Patch: Clone + std::fmt::Debug + 'static>>(id: i64, update: T::Patch) -> Step {
    step(
        "update",
        (id, update),
        |set, (id, update)| set.update::<T>(&id, update),
        async |repo: Repo<T>, (id, update)| then_get(&repo, id, repo.update(&id, update).await?).await,
    )
}

fn key(rng: &mut Rng) -> i64 {
    rng.i64(1..=KEYS)
}

fn key_or_null(rng: &mut Rng) -> Option<i64> {
    rng.bool().then(|| key(rng))
}

fn on_wallet(rng: &mut Rng) -> Step {
    let id = key(rng);
    let status = |rng: &mut Rng| [Status::Pending, Status::Pending, Status::Approved][rng.usize(..3)];
    match rng.u8(..8) {
        0 => update::<Wallet>(id, wallet::WalletUpdate::new().code(key_or_null(rng))),
        1 | 2 => step(
            "increment",
            (id, rng.i64(-3..5)),
            |set, (id, by)| set.increment(&id, Wallet::BALANCE, by),
            async |repo: Repo<Wallet>, (id, by)| repo.increment(&id, Wallet::BALANCE, by).await,
        ),
        3 => step(
            "transition_if",
            (id, status(rng), status(rng)),
            |set, (id, from, to)| set.transition_if::<Wallet>(&id, from, to, wallet::WalletUpdate::new()),
            async |repo: Repo<Wallet>, (id, from, to)| {
                then_get(&repo, id, repo.transition_if(&id, from, to, wallet::WalletUpdate::new()).await?)
                    .await
            },
        ),
        4 => step(
            "check",
            (id, wallet::WalletFilter::new().balance(ge(0))),
            |set, (id, filter)| set.check::<Wallet>(&id, &filter),
            async |repo: Repo<Wallet>, (id, filter)| repo.first(&filter.id(id)).await,
        ),
        _ => {
            let version = rng.i64(-2..3).max(0);
            let row = Wallet { id, status: status(rng), balance: 0, code: key_or_null(rng), version };
            keyed(rng, id, row)
        }
    }
}

fn relabel(rng: &mut Rng) -> Step {
    update::<Pot>(key(rng), pot::PotUpdate::new().label(rng.i64(0..100)))
}

fn on_pot(rng: &mut Rng) -> Step {
    let id = key(rng);
    match rng.u8(..8) {
        0 => relabel(rng),
        1..5 => step(
            "increment",
            (id, rng.i64(-9_000..12_000)),
            |set, (id, by)| set.increment(&id, Pot::AMOUNT, by),
            async |repo: Repo<Pot>, (id, by)| repo.increment(&id, Pot::AMOUNT, by).await,
        ),
        5 => step(
            "check",
            (id, pot::PotFilter::new().amount(ge(0))),
            |set, (id, filter)| set.check::<Pot>(&id, &filter),
            async |repo: Repo<Pot>, (id, _)| Ok(repo.get(&id).await?.filter(|pot| pot.amount >= 0)),
        ),
        _ => keyed(rng, id, Pot { id, amount: 0, label: 0 }),
    }
}

fn on_tree(rng: &mut Rng) -> Step {
    let id = key(rng);
    let (parent, twig_id, wallet_id) = (key(rng), key_or_null(rng), key_or_null(rng).filter(|_| rng.bool()));
    match rng.u8(..8) {
        0 | 1 => keyed(rng, id, Stem { id }),
        2 | 3 => keyed(rng, id, Twig { id, stem_id: parent }),
        4 => update::<Twig>(id, twig::TwigUpdate::new().stem_id(parent)),
        5 => update::<Leaf>(id, leaf::LeafUpdate::new().wallet_id(wallet_id)),
        _ => keyed(rng, id, Leaf { id, twig_id, wallet_id }),
    }
}

fn on_fact(rng: &mut Rng) -> Step {
    let fact = Fact { id: key(rng).to_string(), claim: rng.alphabetic().into(), weight: None };
    let (retracts, expecting) = (rng.u8(..4) == 0, (rng.u8(..6) == 0).then(|| rng.u64(..4)));
    fn op((fact, retracts, expecting): (Fact, bool, Option<u64>)) -> Op<Fact> {
        let op = if retracts { Op::retract(fact.id, "wrong") } else { Op::publish(fact) };
        expecting.into_iter().fold(op, Op::expecting)
    }
    step(
        "append_op",
        (fact, retracts, expecting),
        |set, it| set.append_op(op(it)),
        async |repo: Repo<Fact>, it| {
            let id = it.0.id.clone();
            let before = MvccRepository::get(&repo, &id).await?;
            repo.append_op(op(it)).await?;
            Ok(MvccRepository::get(&repo, &id).await?.or(before))
        },
    )
}

fn append(rng: &mut Rng) -> Step {
    let event =
        Event { id: rng.i64(1..400), at: DateTimeUtc::UNIX_EPOCH, kind: "noted".into(), amount: None };
    step(
        "append",
        [event],
        |set, [event]| set.append(&event),
        async |repo: Repo<Event>, [event]| repo.append(&event).await.map(Some),
    )
}

fn on_ticket(rng: &mut Rng) -> Step {
    let phase = |rng: &mut Rng| if rng.bool() { Phase::Queued } else { Phase::Running };
    step(
        "transition_if",
        (rng.i64(1..=3 * KEYS), phase(rng), phase(rng)),
        |set, (id, from, to)| set.transition_if::<Ticket>(&id, from, to, TicketUpdate::new()),
        async |repo: Repo<Ticket>, (id, from, to)| {
            then_get(&repo, id, repo.transition_if(&id, from, to, TicketUpdate::new()).await?).await
        },
    )
}

/// Sets that are alike enough to meet in one queue, as a service's are.
pub fn sets(rng: &mut Rng, count: usize) -> Vec<Vec<Step>> {
    type Kind = fn(&mut Rng) -> Step;
    const KINDS: [Kind; 8] = [on_wallet, on_wallet, on_pot, on_tree, on_tree, on_fact, append, on_ticket];
    let kinds: Vec<Kind> = match rng.u8(..10) {
        8 => vec![relabel, append],
        9 => vec![append, relabel],
        0 => vec![on_ticket, append],
        1 => vec![append, on_ticket],
        2 => vec![on_pot; 3],
        3 => vec![on_tree; 3],
        _ => (0..rng.usize(2..=4)).map(|_| KINDS[rng.usize(..KINDS.len())]).collect(),
    };
    (0..count).map(|_| kinds.iter().map(|kind| kind(rng)).collect()).collect()
}

/// Steps that put missing rows back, so that long runs do not end in refusals only.
pub fn refills(rng: &mut Rng) -> Vec<Vec<Step>> {
    fn refill<T: IdKeyed<Id = i64> + Clone + std::fmt::Debug>(id: i64, row: T) -> Vec<Step> {
        vec![step(
            "create_if_absent",
            (id, row),
            |set, (_, row)| set.create_if_absent(&row),
            async |repo: Repo<T>, (id, row)| then_get(&repo, id, repo.create_if_absent(&row).await?).await,
        )]
    }
    let id = key(rng);
    vec![
        refill(id, Wallet { id, status: Status::Pending, balance: 0, code: None, version: 0 }),
        refill(id, Pot { id, amount: 0, label: 0 }),
        refill(id, Stem { id }),
        refill(id, Twig { id, stem_id: id }),
        refill(id, Leaf { id, twig_id: Some(id), wallet_id: None }),
    ]
}
