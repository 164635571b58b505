-- Made-up data: 20,000 users over four weeks.
select
    i as user_id,
    case when md5('arm' || i) < '8' then 'control' else 'green' end as variant,
    timestamp '2025-02-03' + i * interval '2 minutes' as exposed_at,
    case when md5('device' || i) < 'a' then 'phone' else 'desktop' end as device
from generate_series(1, 20000) as users (i)
