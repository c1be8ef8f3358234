-- What members may do, and the channels. A migration may drop a view and make it again, so new views are granted too.
grant tracker_member to current_user;
grant select on all tables in schema public to tracker_member;
alter default privileges in schema public grant select on tables to tracker_member;
grant insert, update on issues to tracker_member;
grant insert on messages to tracker_member;
grant update (last_read_id) on users to tracker_member;

-- Each user has a board of their own, because the policy on issues filters it.
select herald.watch_query('user.{sub}.board', 'select * from board', key => '{id}', role => 'tracker_member');

select herald.watch_query('chat.{count}', 'select * from chat order by id desc limit least($1, 500)', key => '{id}');

select herald.watch_query('user.{sub}.unread', $$
  select count(*) from users join messages on messages.id > users.last_read_id
  where users.id = $1 and messages.author_id is distinct from users.id $$);

-- For the background job. The gateway does not serve this channel.
select herald.watch('issues', operations => '{update}', columns => '{title,status,is_private}', durable => true);
