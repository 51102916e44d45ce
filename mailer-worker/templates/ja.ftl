reset-subject = { $brand } のパスワードの再設定
reset-title = パスワードの再設定
reset-intro = { $brand } アカウントのパスワード再設定がリクエストされました。ご本人の操作であれば、このリンクから新しいパスワードを設定してください。
reset-button = 新しいパスワードを設定する
reset-expiry = リンクは1回限り、{ $minutes }分間（{ $time } UTC まで）有効です。リクエストした端末で開いてください。
reset-not-you-title = お心当たりがない場合
reset-not-you = パスワードは変更されていません。お知らせいただければ、リンクを無効にします。

changed-subject = { $brand } のパスワードが変更されました
changed-title = パスワードが変更されました
changed-intro = { $date } { $time } UTC に、再設定リンクを使って { $brand } アカウントのパスワードが変更されました。ご本人の操作であれば、対応は不要です。
changed-not-you-title = お心当たりがない場合
changed-not-you = 今すぐお知らせください。すべての端末からアカウントをログアウトさせ、セキュリティチームに通知します。その後、パスワードをもう一度再設定してください。

enrolled-subject = { $brand } アカウントに第 2 の認証要素が追加されました
enrolled-title = 第 2 の認証要素が追加されました
enrolled-intro = { $date } { $time } UTC に、{ $brand } アカウントに認証アプリ、パスキー、または新しいリカバリーコードが追加されました。今後、パスワードの再設定には第 2 の認証要素が必要になります。ご本人の操作であれば、対応は不要です。
enrolled-not-you-title = { changed-not-you-title }
enrolled-not-you = 今すぐお知らせください。すべての端末からアカウントをログアウトさせ、セキュリティチームに通知します。その後、サポートに認証要素の削除を依頼し、パスワードをもう一度再設定してください。

cleared-subject = { $brand } アカウントの第 2 の認証要素が削除されました
cleared-title = 第 2 の認証要素が削除されました
cleared-intro = { $date } { $time } UTC に、担当者が { $brand } アカウントから認証アプリとすべてのパスキーを削除しました。ご依頼いただいたものであれば、パスワードの再設定後に新しい認証要素を追加できます。
cleared-not-you-title = ご依頼のお心当たりがない場合
cleared-not-you = { changed-not-you }

incident-subject = { $brand } アカウントに関するセキュリティのお知らせ
incident-title = アカウントに関するセキュリティのお知らせ
incident-intro = { $start } から { $end } (UTC) の間に、パスワード再設定の不審な動きを確認しました。お客様の { $brand } アカウントにも再設定メールが送信されています。お心当たりがない場合は、そのメールを削除してください。再設定メールが届いただけでは、パスワードは変更されません。
incident-not-you-title = 第三者にパスワードを変更された場合
incident-not-you = { changed-not-you }

campaign-subject = { $brand } の新しいパスワードを設定してください
campaign-title = 新しいパスワードを設定してください
campaign-intro = { $brand } のアカウントを保護するため、新しいパスワードの設定をお願いしています。このメールは当方の判断でお送りしたもので、どなたかがお客様の名前で依頼したものではありません。
campaign-expiry = このリンクは { $time }（UTC）まで、1 回だけ使えます。期限が過ぎた場合は、こちらから新しいリンクを取得できます。
campaign-new-link = 新しいリンクを取得する
campaign-not-you-title = このメールに不審な点がありますか？
campaign-not-you = { reset-not-you }

help-subject = { $brand } アカウントに再びログインする方法
help-title = メールではパスワードを再設定できません
help-intro = { $brand } アカウントのパスワードは、リンクでは再設定できません。このアカウントには、認証アプリや他のログインサービスなど、再設定ページでは確認できない追加の手順が必要です。
help-next = ふだん他のサービス経由でログインしている場合は、そちらをご利用ください。それ以外の場合はサポートにお問い合わせください。ご本人確認のうえ、ログインをお手伝いします。
help-not-you-title = { reset-not-you-title }
help-not-you = パスワードは変更されていません。お知らせいただければ、セキュリティチームに連絡します。

code-subject = { $brand } のパスワード再設定コード
code-title = パスワード再設定コード
code-intro = { $brand } アカウントのパスワード再設定がリクエストされました。ご本人の操作であれば、リクエストした画面にこのコードを入力してください。
code-expiry = コードは1回限り、{ $minutes }分間（{ $time } UTC まで）有効です。
code-warning = このコードは、当社の担当者を含め誰にも教えないでください。コードを尋ねる相手はアカウントの乗っ取りを狙っています。
code-not-you-title = { reset-not-you-title }
code-not-you = パスワードは変更されていません。お知らせいただければ、コードを無効にします。

waiver-subject = { $brand } のパスワードを第 2 の認証要素なしで再設定できるようになります
waiver-title = サポートが第 2 の認証要素なしでの再設定を承認しました
waiver-intro = { $brand } アカウントの第 2 の認証要素を紛失したとの連絡がサポートにありました。{ $start } から { $end } UTC までの間、その認証要素なしで1回だけパスワードを再設定できます。ご本人からのご連絡であれば、この期間内に再設定をリクエストしてください。
waiver-not-you-title = { reset-not-you-title }
waiver-not-you = すぐにお知らせください。承認を取り消し、すべての端末からログアウトさせて、セキュリティチームに通知します。

not-me = この操作に心当たりがありません
advice-title = 偽のメールと見分けるには
advice-links = リンク先は { $hosts } だけです。何かを入力する前にアドレスを確認してください。
advice-secrets = パスワード、コード、リンクを返信するようお願いすることはありません。このメールは転送しないでください。
advice-doubt = 不安な場合はクリックせず、ブラウザにアドレスを直接入力してください。
settings = アカウントのセキュリティ設定を確認する
support = サポートに問い合わせる
