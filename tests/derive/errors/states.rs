use sixfold::State;

#[derive(State)]
struct NotAnEnum;

#[derive(State)]
enum WithData {
    Failed(String),
}

#[derive(State)]
enum UnknownTarget {
    #[state(to(Finished))]
    Open,
    Done,
}

#[derive(State)]
enum Misspelled {
    #[state(next = Done)]
    Open,
    Done,
}

fn main() {}
