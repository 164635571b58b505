-- Made-up data: 12.5% of control orders, and 15.6% of green.
select
    user_id,
    exposed_at + (user_id % 150) * interval '1 hour' as ordered_at,
    10.5 + user_id % 83 as amount
from {{ ref('exposures') }}
where md5('order' || user_id) < case variant when 'green' then '28' else '20' end
