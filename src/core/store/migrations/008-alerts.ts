import type { Migration } from "./migration.ts";

const COLUMNS = `type, at, network, workspace_id, alert_id, title, body, data,
  subject_id, incident, awaits_holder, awaits_tower, ended, remind_at, reminders`;

const flag = (condition: string): string => `case when ${condition} then 1 else 0 end`;

export const alerts: Migration = ({ id }) => [
  `create table alert_states (
    id ${id},
    type text not null,
    at bigint not null,
    network text not null,
    workspace_id bigint,
    alert_id bigint,
    title text not null,
    body text not null,
    data text not null,
    subject_id bigint not null,
    incident text not null,
    awaits_holder smallint not null,
    awaits_tower smallint not null,
    ended text,
    remind_at bigint,
    reminders bigint not null
  )`,
  `insert into alert_states (${COLUMNS})
    select 'vault.triggered', first_detected_at, alerts.network, workspace_id, alerts.id, '', '', '{}',
      alerts.id, 'vault.triggered ' || alerts.network || ' ' || coalesce(opened_by, txid),
      ${flag("superseded_at is null and acknowledged_at is null and workspace_id is not null")},
      ${flag("superseded_at is null and answered_at is null")},
      case when superseded_at is not null then 'superseded' end, remind_at, reminders
    from alerts
    join watches on watches.id = alerts.watch_id
    left join vaults on vaults.watch_id = watches.vault_id
    order by alerts.id`,
  `insert into alert_states (${COLUMNS})
    select 'wallet.alert', detected_at, wallet_alerts.network, workspace_id, null, '', '', '{}',
      wallet_alerts.id, 'wallet.alert ' || wallet_alerts.network || ' ' || hash,
      ${flag("acknowledged_at is null")},
      ${flag("acknowledged_at is null and workspace_id in (select workspace_id from accounts where is_owner = 1)")},
      null, remind_at, reminders
    from wallet_alerts
    join wallets on wallets.id = wallet_alerts.wallet_id
    where type = 'cold_spend'
    order by wallet_alerts.id`,
  "create index alert_states_by_subject on alert_states (type, subject_id)",
  "create index alert_states_by_incident on alert_states (incident, id)",
  "create index alert_states_by_workspace on alert_states (workspace_id, type, id)",
  "create index alert_states_by_time on alert_states (type, at)",
  `create index alert_states_by_reminder on alert_states (type, remind_at)
    where remind_at is not null`,

  "alter table messages add column alert_state_id bigint",
  `update messages set alert_state_id = (
      select id from alert_states where type = 'vault.triggered' and subject_id = messages.alert_id
    ) where type = 'vault.triggered'`,
  `update messages set alert_state_id = (
      select id from alert_states where type = 'wallet.alert' and subject_id = messages.wallet_alert_id
    ) where wallet_alert_id is not null`,
  "alter table messages add column first_state_id bigint",
  "update messages set first_state_id = alert_state_id where alert_state_id is not null",
  `create index messages_by_alert_state on messages (alert_state_id)
    where alert_state_id is not null`,

  "drop index messages_by_alert",
  "drop index messages_by_wallet_alert",
  "alter table messages drop column wallet_alert_id",
  ...["alerts", "wallet_alerts"].flatMap((table) => [
    `drop index ${table}_by_reminder`,
    `alter table ${table} drop column remind_at`,
    `alter table ${table} drop column reminders`,
  ]),

  "alter table vaults add column deleted_at bigint",
  "create index vaults_deleted on vaults (deleted_at) where deleted_at is not null",
  "alter table wallets add column deleted_at bigint",
];
