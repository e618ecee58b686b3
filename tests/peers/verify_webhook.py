"""Fails unless the request in a JSON file is signed with a secret. Usage: verify_webhook.py SECRET FILE"""

import json
import sys
from pathlib import Path

from standardwebhooks import Webhook

request = json.loads(Path(sys.argv[2]).read_text(encoding="utf-8"))
Webhook(sys.argv[1]).verify(request["body"], request["headers"])
