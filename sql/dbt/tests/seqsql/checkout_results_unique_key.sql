-- Written by seqsql dbt. Edit the spec and run it again. Checksum: d75666c443ea
select experiment, metric, segment, segment_value, bucket, arm
from {{ ref('checkout_results') }}
group by experiment, metric, segment, segment_value, bucket, arm
having count(*) > 1
