-- Written by seqsql dbt. Edit the spec and run it again. Checksum: e0b6092ea08e
-- A control label that matches no unit gives rows without bounds, or no rows at all.
{{ config(severity='warn') }}
select *
from (select max(n_control) as most from {{ ref('checkout_results') }}) as control_units
where coalesce(most, 0) = 0
