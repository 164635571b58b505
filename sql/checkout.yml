# yaml-language-server: $schema=../docs/spec.schema.json
name: checkout
units:
  table: exposures
  id: user_id
  arm: variant
  time: exposed_at
  # With the types declared, compile and dbt need no connection.
  columns: {user_id: int64, variant: string, exposed_at: timestamp, device: string}
control: control
arms: {control: 0.5, green: 0.5}
segments: [device]
start: 2025-02-03
events:
  orders:
    table: orders
    id: user_id
    time: ordered_at
    columns: {user_id: int64, ordered_at: timestamp, amount: float64}
metrics:
  converted: {events: orders, aggregate: any, window: 7d}
  revenue: {events: orders, aggregate: sum, column: amount, window: 7d, cap: 500}
