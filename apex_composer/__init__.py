"""APEX on MosaicML Composer."""
