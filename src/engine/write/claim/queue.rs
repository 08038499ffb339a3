//! Keeping a claim on the index that has the state and then its order. Any other has all the finished rows first.

use crate::contract::{Direction, Value};
use crate::engine::entity::Visible;
use crate::table::{Index, Order, Selection, Test};

/// The matches whose `column` holds this state.
pub fn in_state(visible: &Visible, matches: Selection, column: usize, state: &Value) -> Selection {
    let table = &visible.entity.sql.table;
    let direction_in = |index| direction_of_states(visible, index, column, matches.order());
    let Some(direction) = table.indexes.iter().find_map(direction_in) else {
        return matches.and(column, Test::Eq(state.clone()));
    };
    let terms = matches.order().terms.iter().map(|term| (term.column, term.direction));
    let order = Order::new(table, [(column, direction)].into_iter().chain(terms).collect());
    // A list of one would be taken for an equality.
    matches.supposing(column, state).and(column, Test::AnyOf(vec![state.clone(); 2])).in_order(order)
}

/// How the states go while the index gives this order within each. `None` if it does not, or if that is not worth saying.
fn direction_of_states(visible: &Visible, index: &Index, state: usize, order: &Order) -> Option<Direction> {
    let tenant = visible.entity.table.tenant.filter(|_| visible.restriction.is_some());
    let place = usize::from(tenant.is_some() && index.columns().next() == tenant);
    let (Some([states, next, ..]), Some(term)) = (index.parts.get(place..), order.terms.first()) else {
        return None;
    };
    let is_backward = next.descending != (term.direction == Direction::Desc);
    let fits = !index.unique && [states.column, next.column] == [state, term.column];
    (fits && visible.entity.sql.dialect.list_keeps_to_index(place))
        .then_some(if states.descending == is_backward { Direction::Asc } else { Direction::Desc })
}
