-- Written by seqsql dbt. Edit the spec and run it again. Checksum: 90961ece7674
select *
from {{ ref('checkout_results') }}
where effect_lower > effect or effect > effect_upper or lift_lower > lift or lift > lift_upper
